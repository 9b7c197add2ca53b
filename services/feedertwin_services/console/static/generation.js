// What each generator is said to produce, against what the meters show.

import { key } from "./chart.js";
import { badge, h, link } from "./dom.js";
import { fixed, plusMinus } from "./format.js";
import { Table, numbers, rowsOf } from "./table.js";

const VERDICTS = {
  mismatched: ["finding", "Mismatch", "The meters contradict the declared output"],
  not_verifiable: ["warn", "Not verifiable", "These meters could not show an error"],
  confirmed: ["good", "Confirmed", "The meters agree with the declared output"],
  metered: ["good", "Metered", "It has a meter of its own"],
  forecast: ["idle", "Forecast", "Its output is a forecast, so nothing is declared"],
};
const HELD = new Set(["confirmed", "not_verifiable"]); // the state takes these units' declared output as it is
const ORDER = Object.keys(VERDICTS);

function bars(row) {
  const bar = (kw, colour) =>
    h("i", { css: `width: ${((100 * Math.abs(kw)) / row.largest).toFixed(0)}%; --key: var(--${colour})` });
  return h("span.bars", { "aria-hidden": "true" }, bar(row.expected_p_kw, "faint"), bar(row.p_kw, "accent"));
}

export class Generation {
  static label = "Generation";

  constructor(context) {
    this.context = context;
    this.table = new Table(
      "Generators",
      [
        {
          label: "Unit",
          style: "name",
          cell: (row) => link(row.element, () => context.select(row.element)),
          order: (row) => row.element,
        },
        {
          label: "Verdict",
          cell: (row) => badge(...VERDICTS[row.verdict]),
          order: (row) => ORDER.indexOf(row.verdict),
        },
        numbers("Declared", "expected_p_kw", (kw) => fixed(kw, 1, "kW"), "Or else forecast"),
        numbers("Estimated", "p_kw", (kw, row) => plusMinus(kw, HELD.has(row.verdict) ? 0 : row.sigma_p_kw, "kW")),
        { label: "", style: "picture", cell: bars },
        numbers(
          "Catches",
          "smallest_error_kw",
          (kw) => fixed(kw, 0, "kW"),
          "The smallest error in declared output that would be caught nine times in ten",
        ),
      ],
      { empty: "There are no generators to judge in this scan." },
    );
    const keys = h(
      "div.above",
      h("span.keys", key("faint", "Declared or forecast", "band"), key("accent", "Estimated", "band")),
    );
    this.element = h("div.scroll", keys, this.table.element);
  }

  update() {
    const all = rowsOf(this.context.snapshot.generation);
    const totals = all.filter((row, i) => row.element !== all[i - 1]?.element);
    const largest = totals.reduce((kw, row) => Math.max(kw, Math.abs(row.p_kw), Math.abs(row.expected_p_kw)), 1e-3);
    totals.sort((a, b) => ORDER.indexOf(a.verdict) - ORDER.indexOf(b.verdict));
    this.table.show(totals.map((row) => ({ ...row, largest })));
  }
}
