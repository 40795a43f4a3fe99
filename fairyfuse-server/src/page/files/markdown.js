// Shows a text that grows as Markdown. The server parses it, into the steps of `markdown.rs`.

import { parseMarkdown } from "./api.js";
import { copyButton, element } from "./dom.js";

/** @typedef {string | null | {tag: string, href?: string, start?: number, class?: string, language?: string}} Step */

export class Markdown {
  root = element("div", { className: "body" });
  #wanted = "";
  #shown = "";
  #isBusy = false;
  /** @type {string[]} The steps of each child of the root. */
  #blocks = [];

  /**
   * One request runs at a time, and the next takes all that has come meanwhile.
   * @param {string} text
   */
  async show(text) {
    this.#wanted = text;
    if (this.#isBusy) return;
    this.#isBusy = true;
    while (this.#shown !== this.#wanted) {
      const now = (this.#shown = this.#wanted);
      this.#update(await parseMarkdown(now).catch(() => [{ tag: "p", class: "verbatim" }, now, null]));
    }
    this.#isBusy = false;
  }

  /**
   * Blocks that have not changed stay, and with them the selection and the focus.
   * @param {Step[]} steps
   */
  #update(steps) {
    const blocks = inBlocks(steps);
    const keys = blocks.map((block) => JSON.stringify(block));
    let kept = 0;
    while (kept < keys.length && keys[kept] === this.#blocks[kept]) kept += 1;
    while (this.root.childNodes.length > kept) this.root.lastChild.remove();
    for (const block of blocks.slice(kept)) this.root.append(build(block));
    this.#blocks = keys;
  }
}

/** @param {Step[]} steps */
function inBlocks(steps) {
  const blocks = [];
  let depth = 0;
  for (const step of steps) {
    if (depth === 0) blocks.push([]);
    blocks.at(-1).push(step);
    if (typeof step !== "string") depth += step ? 1 : -1;
  }
  return blocks;
}

/** @param {Step[]} block */
function build(block) {
  const open = [document.createDocumentFragment()];
  for (const step of block) {
    if (step === null) {
      open.pop();
    } else if (typeof step === "string") {
      open.at(-1).append(step);
    } else {
      const made = element(step.tag);
      if (step.class) made.className = step.class;
      if (step.tag === "ol") made.start = step.start;
      if (step.tag === "a") Object.assign(made, { href: step.href, target: "_blank", rel: "noopener noreferrer" });
      open.at(-1).append(step.tag === "pre" ? framed(made, step.language ?? "") : made);
      open.push(made);
    }
  }
  return open[0];
}

/** @type {(code: HTMLElement, language: string) => HTMLElement} */
function framed(code, language) {
  const caption = element("figcaption", {}, element("span", { className: "small" }, language), copyButton(() => code.textContent));
  return element("figure", {}, caption, code);
}
