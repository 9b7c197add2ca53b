// What the curves expect of each load, against what the meters allocate to it.

import { Sketch, axis } from "./chart.js";
import { button, fill, h, link, note, themeColour } from "./dom.js";
import { power, sentence, signed } from "./format.js";
import { Table, numbers, rowsOf } from "./table.js";

const EVERY_MS = 10000;

export class Loads {
  static label = "Load";
  #rows = [];
  #asked = -Infinity;
  #lead = h("div", note("Loading…"));
  #readout = h("span.readout");

  constructor(context) {
    this.context = context;
    const word = context.isLive ? "Allocated" : "Estimated";
    this.chart = new Sketch(`Typical against ${word.toLowerCase()} load`, {
      axes: [axis({ label: "Typical, kW" }), axis({ label: `${word}, kW`, size: 44 })],
      draw: (...given) => this.#draw(...given),
      point: (nearness, pressed) => {
        const row = this.#plotted.find((one) => nearness(one.typical_p_kw, one.p_kw) < 6);
        fill(this.#readout, row && `${row.element}: ${power(row.p_kw)}`);
        if (row && pressed) context.select(row.element);
      },
    });
    this.table = new Table(
      "Loads",
      [
        {
          label: "Load",
          style: "name",
          cell: (row) => link(row.element, () => context.select(row.element)),
          order: (row) => row.element,
        },
        numbers("Typical", "typical_p_kw", power, "From the curves, or else the model"),
        numbers(word, "p_kw", power),
        numbers("Change", "change", (share) => signed(share, 0, "%")),
      ],
      { empty: "" },
    );
    const plot = h("div.plot", this.chart.element, this.#readout);
    this.element = h("div.column", this.#lead, h("div.beside", plot, h("div.scroll", this.table.element)));
  }

  get #plotted() {
    return this.#rows.filter((row) => row.typical_p_kw != null);
  }

  update() {
    if (!this.context.isLive || performance.now() - this.#asked > EVERY_MS) this.#ask(false);
  }

  redraw() {
    if (this.range) this.chart.frame(this.range, this.range);
  }

  close() {
    this.chart.close();
  }

  async #ask(anew) {
    const { context } = this;
    this.#asked = Infinity;
    let words;
    try {
      const found = await context.ask("allocation", { anew });
      const rows = rowsOf(found.loads).filter((row) => row.element.startsWith("load."));
      for (const row of rows) row.change = row.typical_p_kw ? 100 * (row.p_kw / row.typical_p_kw - 1) : null;
      this.#rows = rows.sort((a, b) => Math.abs(b.p_kw - b.typical_p_kw) - Math.abs(a.p_kw - a.typical_p_kw));
      const [typical, total] = ["typical_p_kw", "p_kw"].map((name) => rows.reduce((sum, row) => sum + row[name], 0));
      const when = found.scan_time ? `At ${context.time(found.scan_time)} the` : "The";
      const failure = `The load estimator, which believes every reading and record, has no result: ${sentence(found.reason)}`;
      words =
        found.status === "converged"
          ? `${when} meters put the load at ${power(total)}, against a typical ${power(typical)}. `
          : [rows.length > 0 && h("strong", "These are the state estimator's loads. "), failure, " "];
    } catch (error) {
      [this.#rows, words] = [[], `${sentence(error.message)} `];
    }
    this.#asked = performance.now();
    fill(this.#lead, note(words, context.isLive && button("Allocate now", () => this.#ask(true))));
    this.table.show(this.#rows);
    const all = this.#rows.flatMap((row) => [row.p_kw, row.typical_p_kw]);
    this.range = [all.reduce((a, b) => Math.min(a, b), 0), all.reduce((a, b) => Math.max(a, b), 1)].map(
      (kw) => 1.06 * kw,
    );
    this.redraw();
  }

  #draw(pen, x, y) {
    Object.assign(pen, {
      strokeStyle: themeColour("faint"),
      fillStyle: themeColour("accent"),
      lineWidth: 1,
    }).beginPath();
    for (const kw of this.range) pen.lineTo(x(kw), y(kw));
    pen.stroke();
    pen.globalAlpha = 0.65;
    for (const row of this.#plotted) {
      pen.beginPath();
      pen.arc(x(row.typical_p_kw), y(row.p_kw), this.#rows.length > 500 ? 2 : 3.2, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}
