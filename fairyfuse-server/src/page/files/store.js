// What the browser keeps. Each conversation has an entry of its own, so that two tabs lose nothing of each other's.

/**
 * @typedef {object} Message
 * @property {"user" | "assistant"} role
 * @property {string} content
 * @property {string} [reasoning]
 * @property {{tokens: number, speed: number}} [pace]
 * @property {string} [ending] Why a reply is not whole, unless that is an error.
 * @property {string} [error]
 *
 * @typedef {{id: string, changed: number, messages: Message[]}} Conversation
 */

const PREFIX = "fairyfuse-chat-";
const SETTINGS = "fairyfuse-settings";

/** @param {string} key */
function read(key) {
  try {
    return JSON.parse(localStorage.getItem(key) ?? "null");
  } catch {
    return null;
  }
}

/** @returns {Conversation} */
export const fresh = () => ({ id: Date.now().toString(36) + Math.random().toString(36).slice(2, 6), changed: 0, messages: [] });

/** @returns {Conversation[]} The latest first. */
export function conversations() {
  const all = Object.keys(localStorage).filter((key) => key.startsWith(PREFIX)).map(read);
  return all.filter((it) => it?.messages?.length).sort((a, b) => b.changed - a.changed);
}

/**
 * Throws if the browser has no more room.
 * @param {Conversation} conversation
 */
export function save(conversation) {
  conversation.changed = Date.now();
  localStorage.setItem(PREFIX + conversation.id, JSON.stringify(conversation));
}

/** @param {Conversation} conversation */
export const remove = ({ id }) => localStorage.removeItem(PREFIX + id);

/** @returns {Record<string, string>} The fields of the dialog, and `model`. */
export const settings = () => read(SETTINGS) ?? { temperature: "0.7", top_p: "0.9" };

/** @param {Record<string, any>} changes */
export const changeSettings = (changes) => localStorage.setItem(SETTINGS, JSON.stringify({ ...settings(), ...changes }));
