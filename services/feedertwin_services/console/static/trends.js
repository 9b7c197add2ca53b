// The headline figures, scan by scan. A scan without a state is a gap.

import { Chart, axis, key } from "./chart.js";
import { fill, h, note, themeColour } from "./dom.js";
import { clock, count, fixed, sentence } from "./format.js";

const extreme =
  (name, factor = 1) =>
  ({ extremes }) =>
    extremes && factor * (extremes[name] ?? 0);
const PANELS = [
  ["Voltage, pu", 3, { Lowest: extreme("min_v_pu"), Highest: extreme("max_v_pu") }],
  ["Power, kW", 0, { Load: extreme("load_kw"), Generation: extreme("generation_kw"), Losses: extreme("losses_kw") }],
  ["Loading, %", 0, { Highest: extreme("max_loading_pu", 100) }],
  [
    "Fit",
    0,
    { J: (summary) => summary.objective, "Degrees of freedom": (summary) => summary.extremes && (summary.dof ?? 0) },
  ],
];
const COLOURS = ["phase-a", "phase-b", "phase-c"];

export class Trends {
  static label = "Trends";
  #lead = h("div");
  #busy = false;

  constructor(context) {
    this.context = context;
    this.panels = PANELS.map((panel) => this.#panel(...panel));
    this.element = h(
      "div.column",
      this.#lead,
      h(
        "div.quarters",
        this.panels.map((panel) => panel.element),
      ),
    );
  }

  #panel(title, digits, series) {
    const { context } = this;
    const [names, keys] = [Object.keys(series), h("span.keys")];
    const readOut = (plot) => {
      const at = plot.cursor.idx ?? plot.data[0].length - 1;
      fill(
        keys,
        names.map((name, k) => key(COLOURS[k], `${name} ${fixed(plot.data[k + 1][at], digits)}`)),
      );
    };
    const ticks = (_, times, __, ___, step) =>
      times.map((time) =>
        context.hasClock
          ? clock(time, step >= 86400 ? "day" : step >= 60 ? "minute" : "second", context.zone)
          : fixed(time),
      );
    const line = (colour) => ({
      stroke: () => themeColour(colour),
      width: 1.7,
      points: { size: 4, space: 14, fill: () => themeColour(colour) },
    });
    const chart = new Chart(title, {
      axes: [axis({ values: ticks, space: 64 }), axis({ size: 46, space: 24 })],
      scales: {
        x: {
          time: context.hasClock,
          range: (_, first, last) => (first < last ? [first, last] : [first - 1, first + 1]),
        },
      },
      tzDate: context.zone === "UTC" ? (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC") : undefined,
      series: [{}, ...names.map((_, k) => line(COLOURS[k]))],
      cursor: { y: false, drag: { x: false }, sync: { key: "trends" } },
      hooks: { setCursor: [readOut], draw: [readOut] },
    });
    return {
      chart,
      series: Object.values(series),
      element: h("div.plot", h("div.above.stacked", h("h3", title), keys), chart.element),
    };
  }

  async update() {
    if (this.#busy) return;
    this.#busy = true;
    try {
      const { summaries = [], stride = 1 } = await this.context.ask("trend");
      const when = (summary) => (this.context.hasClock ? summary.scan_time : summary.scan_number);
      const byTime = new Map(
        summaries.filter((summary) => when(summary) != null).map((summary) => [when(summary), summary]),
      );
      const times = [...byTime.keys()].sort((a, b) => a - b);
      for (const { chart, series } of this.panels) {
        chart.show([times, ...series.map((value) => times.map((time) => value(byTime.get(time)) ?? null))]);
      }
      fill(
        this.#lead,
        stride > 1 && note(`Each point is the scan with the lowest voltage among ${count(stride, "scan")}.`),
      );
    } catch (error) {
      fill(this.#lead, note(sentence(error.message)));
    }
    this.#busy = false;
  }

  close() {
    for (const { chart } of this.panels) chart.close();
  }
}
