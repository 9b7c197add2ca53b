// What is wrong, in plain words, with the evidence behind each line.

import { KINDS } from "./condition.js";
import { badge, fill, h, link } from "./dom.js";
import { count, decimals, duration, fixed, percent, plusMinus, unitOf } from "./format.js";

const ADVICE = {
  generation_mismatch:
    "The state shown uses the estimated output. Ask the unit's operator, and treat its lines as live.",
  bad_measurement: "The reading is left out of the state shown. Check the meter's wiring, ratio and mapping.",
  wrong_tap: "The state shown uses the likelier tap. Check the tap changer and its indicator.",
  wrong_status: "The state shown uses the likelier position. Confirm it in the field, and correct the record.",
  unexplained: "Treat the state with caution. Look for an error in the model, or for several wrong readings.",
};
const LISTED = 5;

function values(finding, grid) {
  const { kind, subject, reported, estimated, sigma } = finding;
  if (kind === "wrong_status") return [reported, estimated].map((closed) => (closed ? "closed" : "open"));
  if (kind === "wrong_tap")
    return [reported, estimated].map((tap) => `tap ${fixed(tap, Number.isInteger(tap) ? 0 : 2)}`);
  const unit =
    kind === "bad_measurement" ? unitOf(grid.point(subject)?.kind) : finding.message.endsWith(" pu") ? "pu" : "kW";
  return [fixed(reported, decimals(sigma), unit), plusMinus(estimated, sigma, unit)];
}

function facts(pairs) {
  return h(
    "dl.facts",
    pairs.filter(Boolean).map(([term, text]) => h("div", h("dt", term), h("dd", text))),
  );
}

function evidence(finding, context) {
  const { kind, statistic, threshold, cos_theta, alternatives = [] } = finding;
  const [reported, estimated] = values(finding, context.grid);
  const told = { bad_measurement: "Read", generation_mismatch: "Declared" }[kind] ?? "On record";
  const test = kind === "unexplained" ? "Disagreement, J" : "Disagreement explained";
  return [
    facts([
      finding.reported != null && [told, reported],
      finding.estimated != null && ["Estimated", estimated],
      statistic != null && [test, `${fixed(statistic)} (threshold ${fixed(threshold)})`],
      cos_theta != null && ["Collinearity, cos θ", fixed(cos_theta, 3)],
    ]),
    kind !== "unexplained" &&
      h(
        "p",
        alternatives.length
          ? [
              "The meters cannot tell this from: ",
              alternatives.map((name) => [link(name, () => context.select(name)), " "]),
            ]
          : "No other single cause fits the readings as well.",
      ),
    h("p", ADVICE[kind]),
  ];
}

function worstCases(kind, violations, context) {
  const rows = violations.filter((row) => row.kind === kind);
  rows.sort((a, b) => Math.abs(b.value_pu - b.limit_pu) - Math.abs(a.value_pu - a.limit_pu));
  const line = (row) =>
    h(
      "li",
      link(row.element, () => context.select(row.element), row.element + row.phase),
      ` ${row.phase}: ${fixed(row.value_pu, 4)}${row.sigma_pu ? ` ± ${fixed(row.sigma_pu, 4)}` : ""} pu against ${fixed(row.limit_pu, 3)},`,
      ` with a probability of ${percent(row.probability)}`,
    );
  return rows.length ? h("ul", rows.slice(0, LISTED).map(line)) : h("p", "The latest scan is within this limit.");
}

/** The standing alarms, and then what only this scan shows. */
export function listFindings(snapshot, violations) {
  const alarms = (snapshot.summary.alarms ?? []).filter((alarm) => alarm.kind !== "unsolved");
  const named = new Set(
    alarms.flatMap(({ subject, finding, kind }) => [subject, finding?.subject, kind === "unexplained" && kind]),
  );
  const fresh = (snapshot.findings ?? []).filter(({ subject, kind }) => !named.has(subject) && !named.has(kind));
  const entries = [...alarms, ...fresh.map((finding) => ({ ...finding, finding }))];
  for (const kind of snapshot.summary.feeder_id ? [] : new Set(violations.map((row) => row.kind))) {
    entries.push({
      kind,
      message: `the limit is passed at ${count(violations.filter((row) => row.kind === kind).length, "place")}`,
    });
  }
  return entries.sort((a, b) => !a.finding - !b.finding);
}

export class Findings {
  #open = new Set();
  element = h("section.card.findings", { "aria-label": "Findings" });

  show(entries, context) {
    const { snapshot, state } = context;
    const entry = ({ kind, subject = "", message, finding, raise_time }) => {
      const id = `${kind} ${subject}`;
      const when = raise_time
        ? `for ${duration(snapshot.summary.create_time - raise_time)}`
        : context.isLive && "this scan only";
      const onclick = (event) => {
        event.preventDefault();
        if (!this.#open.delete(id)) this.#open.add(id);
        if (this.#open.has(id) && finding) context.select(finding.subject);
        this.show(entries, context);
      };
      const head = [badge(finding ? "finding" : "warn", KINDS[kind]), h("span.message", message), h("span.when", when)];
      const body = finding ? evidence(finding, context) : worstCases(kind, state.violations, context);
      const summary = h("summary", { onclick, "data-key": id }, head, h("span.reveal", "Evidence"));
      return h("details", { open: this.#open.has(id) }, summary, h("div.evidence", body));
    };
    const skipped = snapshot.residuals?.value && !snapshot.residuals.normalised;
    const unjudged = state.solved ? skipped && "This run skipped the diagnosis." : "Findings need a solved scan.";
    const calm = !entries.length && [
      badge("good", "No findings"),
      "The meters agree with each other and with the model.",
    ];
    const verdict = unjudged ? [badge("idle", "Not judged"), unjudged] : calm;
    fill(this.element, verdict && h("p.calm", verdict), entries.map(entry));
  }
}
