// The conversation that is shown, the list of the others, and the controls.

import * as api from "./api.js";
import { button, byId, element, submitOnEnter } from "./dom.js";
import { Reply, question } from "./message.js";
import * as store from "./store.js";

let conversation = store.fresh();
/** @type {AbortController | null} Stops the reply that is running. */
let running = null;

/** @param {string} text */
const notify = (text) => Object.assign(byId("notice"), { textContent: text, hidden: !text });

/** @param {store.Conversation} own */
function save(own) {
  try {
    store.save(own);
  } catch {
    notify("The browser has no room to keep this chat. Delete an older one.");
  }
}

/** @param {store.Conversation} chosen */
function open(chosen) {
  running?.abort();
  conversation = chosen;
  history.replaceState(null, "", `#${chosen.id}`);
  showMessages();
  showList();
  showSidebar(false);
  byId("input").focus();
}

function showList() {
  const items = store.conversations().map((own) => {
    const name = own.messages[0].content.slice(0, 80);
    const latest = () => store.conversations().find(({ id }) => id === own.id) ?? own;
    const title = button(name, () => (own.id === conversation.id ? showSidebar(false) : open(latest())), "title");
    if (own.id === conversation.id) title.setAttribute("aria-current", "true");
    const remove = button("×", () => {
      if (!confirm("Delete this chat?")) return;
      store.remove(own);
      if (own.id !== conversation.id) return showList();
      // A reply that is running would save it again.
      conversation.messages.length = 0;
      open(store.fresh());
    }, "delete");
    remove.ariaLabel = `Delete ${name}`;
    return element("li", {}, title, remove);
  });
  byId("conversations").replaceChildren(...items);
}

/** Returns the last reply's view. */
function showMessages() {
  let last;
  const articles = conversation.messages.map((message, at) =>
    message.role === "user" ? question(message, (text) => answer(at, text)) : (last = new Reply(message, () => answer(at))).root);
  byId("messages").replaceChildren(...articles);
  byId("welcome").hidden = articles.length > 0;
  follows = true;
  return last;
}

/**
 * Keeps the first `count` messages, adds any `text` of the user's, and streams the reply.
 * @param {number} count
 * @param {string} [text]
 */
async function answer(count, text) {
  const own = conversation;
  const lost = own.messages.length - count - (text === undefined ? 1 : 2);
  if (running || (lost > 0 && !confirm(`This replaces the ${lost} later messages too. Go on?`))) return;
  own.messages.splice(count, Infinity, ...(text === undefined ? [] : [{ role: "user", content: text }]));
  const body = requestFor(own.messages);
  /** @type {store.Message} What it says if the page is left before its end. */
  const message = { role: "assistant", content: "", reasoning: "", ending: "Stopped" };
  own.messages.push(message);
  const view = showMessages();
  const { signal } = setRunning(new AbortController());
  save(own);
  showList();
  view.update(true);
  try {
    for await (const { choices: [choice], timings, prompt_progress } of api.chat(body, signal)) {
      message.content += choice.delta.content ?? "";
      message.reasoning += choice.delta.reasoning_content ?? "";
      if (timings) message.pace = { tokens: timings.predicted_n, speed: timings.predicted_per_second };
      if (choice.finish_reason) message.ending = choice.finish_reason === "length" ? "Cut at its limit of tokens" : "";
      view.update(true, prompt_progress);
    }
  } catch (error) {
    if (!signal.aborted) Object.assign(message, { error: error.message, ending: "" });
  }
  view.update(false);
  setRunning(null);
  if (own.messages.length) save(own);
}

/** @param {store.Message[]} messages */
function requestFor(messages) {
  const { system, model: _, ...numbers } = store.settings();
  const said = messages.filter(({ content }) => content).map(({ role, content }) => ({ role, content }));
  return {
    model: byId("model").value || undefined,
    messages: [...(system ? [{ role: "system", content: system }] : []), ...said],
    ...Object.fromEntries(Object.entries(numbers).filter(([, value]) => value).map(([name, value]) => [name, Number(value)])),
  };
}

/** @param {AbortController | null} controller */
function setRunning(controller) {
  running = controller;
  if (controller || document.activeElement === byId("stop")) byId("input").focus();
  byId("send").hidden = Boolean(controller);
  byId("stop").hidden = !controller;
  byId("messages").classList.toggle("busy", Boolean(controller));
  byId("status").textContent = controller ? "The model is replying." : "The reply has ended.";
  if (controller) notify("");
  return controller;
}

/** @param {boolean} isOpen On a narrow screen. */
function showSidebar(isOpen) {
  byId("sidebar").classList.toggle("open", isOpen);
  byId("menu").ariaExpanded = isOpen;
  if (isOpen) byId("new").focus();
}

function fitInput() {
  byId("input").style.height = "auto";
  byId("input").style.height = `${byId("input").scrollHeight}px`;
}

async function listModels() {
  const names = await api.models();
  byId("model").replaceChildren(...names.map((name) => new Option(name, name, false, name === store.settings().model)));
  if (!names.length) notify("This server has no model that writes text. Start it with one, in a further -m.");
}

/** Whether the view follows a growing reply, as it does until the user scrolls up. */
let follows = true;
let lastTop = 0;
const scroller = byId("scroller");
scroller.onscroll = () => {
  const isAtEnd = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < 24;
  follows = isAtEnd || (follows && scroller.scrollTop >= lastTop);
  lastTop = scroller.scrollTop;
};
new ResizeObserver(() => follows && (scroller.scrollTop = scroller.scrollHeight)).observe(byId("messages"));

byId("composer").onsubmit = (event) => {
  event.preventDefault();
  const text = byId("input").value;
  if (running || !text.trim()) return;
  byId("input").value = "";
  fitInput();
  answer(conversation.messages.length, text);
};
submitOnEnter(byId("input"));
byId("input").oninput = fitInput;
byId("stop").onclick = () => running?.abort();
byId("new").onclick = () => open(store.fresh());
byId("model").onchange = () => store.changeSettings({ model: byId("model").value });
byId("menu").onclick = () => showSidebar(true);
document.querySelector("main").onclick = (event) => void (event.target !== byId("menu") && showSidebar(false));

const settingsForm = byId("settings").querySelector("form");
settingsForm.onsubmit = () => store.changeSettings(Object.fromEntries(new FormData(settingsForm)));
byId("open-settings").onclick = () => {
  for (const field of settingsForm.querySelectorAll("[name]")) field.value = store.settings()[field.name] ?? "";
  byId("settings").showModal();
};

addEventListener("keydown", (event) => {
  if (event.key !== "Escape" || document.querySelector("dialog[open]")) return;
  running?.abort();
  showSidebar(false);
});
addEventListener("pagehide", () => running && save(conversation));
addEventListener("storage", () => {
  showList();
  const newer = store.conversations().find(({ id, changed }) => id === conversation.id && changed > conversation.changed);
  if (newer && !running) {
    conversation = newer;
    showMessages();
  }
});

open(store.conversations().find(({ id }) => `#${id}` === location.hash) ?? conversation);
listModels().catch((error) => notify(error.message));
