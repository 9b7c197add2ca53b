// Where the next meters should go.

import { choice, fill, h, link, note } from "./dom.js";
import { fixed, sentence } from "./format.js";
import { Table, numbers, rowsOf } from "./table.js";

const GOALS = { voltage: "Surer voltages", redundancy: "Check the meters", generators: "Verify generators" };

export class Placement {
  static label = "New meters";
  marks = [];
  #goal = null;
  #lead = h("div", { role: "status" });

  constructor(context) {
    this.context = context;
    const figure = (value, row) =>
      fixed(value, Math.min(Math.max(2 - Math.floor(Math.log10(row.before || 1)), 0), 5), row.unit);
    this.table = new Table(
      "Suggested meters",
      [
        { label: "#", cell: (row) => row.rank },
        { label: "Place", style: "name", cell: (row) => link(row.element, () => context.select(row.element)) },
        { label: "Measures", cell: (row) => `${row.kinds.toUpperCase().replaceAll(" ", ", ")} on ${row.phases}` },
        numbers("Without", "before", figure, "The goal's figure without this meter"),
        numbers("With", "after", figure),
        numbers("Gain", "gain_pct", (gain) => fixed(gain, 1, "%")),
      ],
      { empty: "" },
    );
    const goals =
      context.isLive &&
      h(
        "div.above",
        choice("Goal", GOALS, (goal) => this.#study(goal)),
      );
    this.element = h("div.scroll", goals, this.#lead, this.table.element);
  }

  update() {
    if (!this.#goal) this.#study("voltage");
  }

  async #study(goal) {
    this.#goal = goal;
    this.#present([], "Working out the best places…");
    const answer = await this.context.ask("placement", { goal }).catch((error) => ({ error }));
    if (goal !== this.#goal) return;
    const rows = rowsOf(answer.sites).map((row, i) => ({ ...row, rank: i + 1 }));
    const lead = rows.length
      ? "The best places, numbered on the map. Each gain counts the meters above it as installed."
      : "No new meter would help with this goal.";
    this.#present(rows, answer.error ? sentence(answer.error.message) : lead);
  }

  #present(rows, words) {
    fill(this.#lead, note(words));
    this.table.show(rows);
    this.marks = rows.map((row) => ({ kind: "suggestion", name: row.element, text: row.rank }));
    this.context.drawMap();
  }
}
