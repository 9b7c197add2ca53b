// A power flow before and after some changes, on the estimated loads. The live model is not touched.

import { button, fill, h, note, suggesting } from "./dom.js";
import { fixed, percent, power, sentence } from "./format.js";
import { State } from "./grid.js";
import { Profile } from "./profile.js";

const FIGURES = [
  ["Low pu", "min_v_pu", (pu) => fixed(pu, 3)],
  ["High pu", "max_v_pu", (pu) => fixed(pu, 3)],
  ["Loading", "max_loading_pu", percent],
  ["Losses", "losses_kw", power],
  ["Limits passed", "violation_count", (n) => fixed(n ?? 0)],
  ["Dead nodes", "dead_node_count", (n) => fixed(n ?? 0)],
];

function comparison(before, after) {
  const row = (label, flow) =>
    h(
      "tr",
      h("th", { scope: "row" }, label),
      FIGURES.map(([, name, text]) => h("td.number", text(flow.extremes[name]))),
    );
  const head = h(
    "tr",
    h("td"),
    FIGURES.map(([label]) => h("th.number", { scope: "col" }, label)),
  );
  return h(
    "table.comparison",
    { "aria-label": "Before and after" },
    h("thead", head),
    h("tbody", row("Before", before), row("After", after)),
  );
}

export class WhatIf {
  static label = "What-if";
  /** The state that the map shows instead of the live one, with its caption. */
  scenario = null;
  marks = [];
  #changes = new Map();
  #runs = 0;
  #switches = h("select", { "aria-label": "Switch" });
  #list = h("div.changes");
  #result = h("div", { role: "status" });

  constructor(context) {
    this.context = context;
    this.profile = new Profile(context.select);
    const [bus, buses] = suggesting(
      "buses",
      { placeholder: "Bus", "aria-label": "Bus", required: true },
      () => context.grid.buses.name,
    );
    const kw = h("input", {
      type: "number",
      value: 500,
      min: 0.1,
      max: 1e6,
      step: "any",
      required: true,
      "aria-label": "Output in kW",
    });
    const form = (act, ...fields) => h("form", { onsubmit: (event) => (event.preventDefault(), act()) }, fields);
    this.bus = bus;
    this.switching = form(() => this.#operate(this.#switches.value), this.#switches, h("button", "Operate"));
    const generator = form(
      () => this.#addGenerator(Number(kw.value)),
      bus,
      buses,
      kw,
      "kW",
      h("button", "Add generator"),
    );
    this.element = h(
      "div.column.what-if",
      h("div.above", this.switching, generator),
      this.#list,
      this.#result,
      this.profile.element,
    );
  }

  update() {
    const { grid, state } = this.context;
    const operable = grid.branches.element.filter((_, row) =>
      ["switch", "capacitor"].includes(grid.branches.kind[row]),
    );
    operable.sort((a, b) => a.startsWith("capacitor.") - b.startsWith("capacitor."));
    const option = (name) => h("option", { value: name }, `${name} (${this.#isClosed(name) ? "closed" : "open"})`);
    fill(this.#switches, operable.map(option));
    this.switching.hidden = !operable.length;
    if (this.#changes.size) return;
    fill(
      this.#result,
      note("Operate a switch or add a generator; a click on the map fills in the form. Nothing live is changed."),
    );
    this.profile.show(state);
  }

  /** What the user has picked on the map. */
  picked({ name, bus }) {
    if (bus != null) this.bus.value = this.context.grid.buses.name[bus];
    else if ([...this.#switches.options].some((option) => option.value === name)) this.#switches.value = name;
    this.bus.setCustomValidity("");
  }

  redraw() {
    this.profile.redraw();
  }

  close() {
    this.profile.chart.close();
  }

  #isClosed(element) {
    return this.context.state.closed[this.context.grid.locate(element).branch];
  }

  #operate(element) {
    const closed = !this.#isClosed(element);
    this.#changes.set(element, { words: `${closed ? "Close" : "Open"} ${element}`, setting: { element, closed } });
    this.#run();
  }

  #addGenerator(p_kw) {
    const { grid, state } = this.context;
    const row = grid.locate(this.bus.value)?.bus;
    this.bus.setCustomValidity(row == null ? "There is no such bus." : "");
    if (!this.bus.reportValidity()) return;
    const [bus, nodes] = [grid.buses.name[row], [1, 2, 3].filter((node) => state.v[3 * row + node - 1] >= 0)];
    // A three-phase unit in delta needs no ground, which a three-wire section lacks.
    const connection = nodes.length === 3 ? "CONNECTION_DELTA" : "CONNECTION_WYE";
    const generator = { name: `what_if_${row}`, bus, nodes, connection, p_kw, v_min_pu: 0.5, v_max_pu: 2 };
    this.#changes.set(`bus.${bus}`, { words: `${power(p_kw)} at ${bus}`, generator });
    this.#run();
  }

  async #run() {
    const { context } = this;
    const [run, changes] = [++this.#runs, [...this.#changes.values()]];
    const chip = ([name, { words }]) => {
      const remove = () => (this.#changes.delete(name), this.#run());
      return button(`${words} ×`, remove, { class: "chip", "aria-label": `Remove: ${words}` });
    };
    fill(this.#list, [...this.#changes].map(chip));
    const [settings, generators] = ["setting", "generator"].map((part) =>
      changes.map((change) => change[part]).filter(Boolean),
    );
    this.marks = generators.map(({ bus }) => ({ kind: "suggestion", name: `bus.${bus}`, text: "G" }));
    this.scenario = null;
    context.drawMap();
    this.profile.element.classList.toggle("pending", changes.length > 0);
    if (!changes.length) return this.update();
    fill(this.#result, note("Solving…"));
    const { grid, state } = context;
    const { before, after, basis, error } = await context
      .ask("what_if", { settings, generators })
      .catch((error) => ({ error }));
    if (run !== this.#runs) return;
    const failed = error?.message ?? [before, after].find((flow) => !flow.converged)?.reason;
    if (failed) return fill(this.#result, h("p.warning", `There is no result: ${sentence(failed)}`));
    const changed = new State(
      grid,
      after,
      new Map([...state.positions, ...settings.map((s) => [s.element, s.closed])]),
    );
    const loads =
      basis === "estimate" ? `the loads of ${context.time(context.snapshot.summary.scan_time)}` : "the model's loads";
    this.scenario = { state: changed, caption: `What-if on ${loads}, not the live state` };
    fill(this.#result, comparison(before, after));
    this.profile.element.classList.remove("pending");
    this.profile.show(changed, new State(grid, before, state.positions));
    context.drawMap();
  }
}
