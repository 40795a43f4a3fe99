// Requests to the server. Paths are relative, so that a proxy may put it under any prefix.

import { byId } from "./dom.js";

const GONE = "The server cannot be reached. Start it again, and choose Regenerate.";

/** It lasts as long as the tab. */
let key = sessionStorage.getItem("fairyfuse-key");
/** @type {Promise<boolean> | null} The question for the key, while it is open. */
let asking = null;

/** Says whether a key was given. */
function askForKey() {
  const dialog = byId("unlock");
  asking ??= new Promise((resolve) => {
    byId("wrong-key").hidden = !key;
    dialog.returnValue = "";
    dialog.onclose = () => {
      const isGiven = dialog.returnValue === "given";
      if (isGiven) sessionStorage.setItem("fairyfuse-key", (key = dialog.querySelector("input").value));
      dialog.querySelector("form").reset();
      asking = null;
      resolve(isGiven);
    };
    dialog.showModal();
  });
  return asking;
}

/**
 * Throws an error whose message is for the user.
 * @param {string} path
 * @param {object} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<Response>}
 */
async function request(path, body, signal) {
  const headers = { "content-type": "application/json", ...(key && { authorization: `Bearer ${key}` }) };
  const response = await fetch(path, { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal }).catch(gone);
  if (response.ok) return response;
  if (response.status === 401 && (await askForKey())) return request(path, body, signal);
  const answer = await response.json().catch(() => null);
  throw new Error(answer?.error?.message ?? `The server answered with status ${response.status}.`);
}

/** @returns {never} */
function gone() {
  throw new Error(GONE);
}

/** @returns {Promise<string[]>} The names of those that write. */
export async function models() {
  const { data } = await (await request("v1/models")).json();
  return data.filter((model) => model.task === "generate").map((model) => model.id);
}

/** @type {(text: string) => Promise<import("./markdown.js").Step[]>} */
export const parseMarkdown = async (text) => (await request("page/markdown", { text })).json();

/**
 * The chunks of a reply. It throws unless the stream ends properly.
 * @param {object} body
 * @param {AbortSignal} signal
 */
export async function* chat(body, signal) {
  const extras = { stream: true, return_progress: true, timings_per_token: true, reasoning_format: "deepseek" };
  const response = await request("v1/chat/completions", { ...body, ...extras }, signal);
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let unread = ""; ; ) {
    const { done, value } = await reader.read().catch(gone);
    if (done) gone();
    const lines = (unread + value).split("\n");
    unread = lines.pop();
    for (const data of lines.filter((line) => line.startsWith("data: ")).map((line) => line.slice("data: ".length))) {
      if (data === "[DONE]") return;
      const chunk = JSON.parse(data);
      if (chunk.error) throw new Error(chunk.error.message);
      yield chunk;
    }
  }
}
