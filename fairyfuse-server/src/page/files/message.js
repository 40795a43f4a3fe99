// One message on the screen.

import { button, copyButton, element, submitOnEnter } from "./dom.js";
import { Markdown } from "./markdown.js";

/** @typedef {import("./store.js").Message} Message */

/**
 * @param {Message} message
 * @param {(text: string) => void} resend Takes the edited text.
 */
export function question(message, resend) {
  const edit = button("Edit", () => {
    const area = element("textarea", { value: message.content, rows: 4, required: true, ariaLabel: "Edit the message" });
    const cancel = () => {
      article.replaceChildren(...parts);
      edit.focus();
    };
    const form = element("form", {}, area, button("Cancel", cancel), element("button", { className: "primary changes" }, "Send"));
    form.onsubmit = (event) => {
      event.preventDefault();
      resend(area.value);
    };
    area.onkeydown = (event) => void (event.key === "Escape" && cancel());
    submitOnEnter(area);
    article.replaceChildren(form);
    area.focus();
  }, "changes");
  const parts = [
    element("div", { className: "body" }, message.content),
    element("div", { className: "actions" }, copyButton(() => message.content), edit),
  ];
  const article = element("article", { className: "user", ariaLabel: "You" }, ...parts);
  return article;
}

export class Reply {
  #message;
  #markdown = new Markdown();
  #summary = element("summary");
  #reasoning = element("div");
  #fold = element("details", {}, this.#summary, this.#reasoning);
  #progress = element("progress", { hidden: true, ariaLabel: "Reading the prompt" });
  #error = element("p", { className: "error", role: "alert" });
  #facts = element("span", { className: "small facts" });

  /**
   * @param {Message} message
   * @param {() => void} regenerate
   */
  constructor(message, regenerate) {
    this.#message = message;
    const buttons = [copyButton(() => message.content), button("Regenerate", regenerate, "changes")];
    const actions = element("div", { className: "actions" }, ...buttons, this.#facts);
    const parts = [this.#fold, this.#progress, this.#markdown.root, this.#error, actions];
    this.root = element("article", { className: "assistant", ariaLabel: "The model" }, ...parts);
    this.update(false);
  }

  /**
   * Shows the message as it is now.
   * @param {boolean} isRunning
   * @param {{processed: number, total: number}} [progress] Of the prompt.
   */
  update(isRunning, progress) {
    const { content, reasoning, pace, ending, error } = this.#message;
    this.root.ariaBusy = isRunning;
    this.#fold.hidden = !reasoning;
    this.#summary.textContent = isRunning && !content ? "Thinking…" : "Reasoning";
    this.#reasoning.textContent = reasoning ?? "";
    this.#markdown.show(content);
    this.#progress.hidden = !isRunning || Boolean(content || reasoning);
    if (progress) Object.assign(this.#progress, { max: progress.total, value: progress.processed });
    Object.assign(this.#error, { textContent: error ?? "", hidden: !error });
    this.#facts.textContent = [
      progress && `Reading the prompt: ${progress.processed} of ${progress.total} tokens`,
      pace?.speed > 0 && `${pace.tokens} tokens · ${pace.speed.toFixed(1)} tokens/s`,
      !isRunning && ending,
    ].filter(Boolean).join(" · ");
  }
}
