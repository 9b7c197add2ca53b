// Tabs that follow the arrow keys. A panel is made when it is first opened, and only the open one is updated.

import { button, h } from "./dom.js";

export class Tabs {
  #panels = new Map();
  #body = h("div.panel", { role: "tabpanel" });

  /** `kinds` are classes with a static `label`, which are made with the `context`. */
  constructor(kinds, context, onChange) {
    Object.assign(this, { kinds, context, onChange });
    this.buttons = kinds.map((kind, i) => button(kind.label, () => this.open(i), { role: "tab" }));
    const onkeydown = (event) => {
      const next = { ArrowRight: this.index + 1, ArrowLeft: this.index - 1, Home: 0, End: -1 }[event.key];
      if (next == null || event.altKey) return;
      event.preventDefault();
      this.open((next + kinds.length) % kinds.length);
      this.buttons[this.index].focus();
    };
    this.element = h("section.card.tabs", h("div", { role: "tablist", onkeydown }, this.buttons), this.#body);
  }

  open(index) {
    const kind = this.kinds[index];
    if (!this.#panels.has(kind)) this.#panels.set(kind, new kind(this.context));
    Object.assign(this, { index, panel: this.#panels.get(kind) });
    this.buttons.forEach((tab, i) => {
      tab.setAttribute("aria-selected", i === index);
      tab.tabIndex = i === index ? 0 : -1;
    });
    this.#body.setAttribute("aria-label", kind.label);
    this.#body.replaceChildren(this.panel.element);
    this.panel.update();
    this.onChange();
  }

  /** Forget every panel, as when the model has changed. */
  reset() {
    for (const panel of this.#panels.values()) panel.close?.();
    this.#panels.clear();
    this.panel = null;
  }
}
