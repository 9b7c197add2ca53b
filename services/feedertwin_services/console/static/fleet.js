// Every feeder, the worst first.

import { condition } from "./condition.js";
import { badge, button, fill, h } from "./dom.js";
import { duration, fixed, percent } from "./format.js";
import { Table, numbers } from "./table.js";

const GROUPS = [
  ["unsolved", "Not solved", "bad"],
  ["stale", "Stale", "bad"],
  ["findings", "With findings", "finding"],
  ["limits", "Limits and outages", "warn"],
  ["waiting", "Waiting", "idle"],
  ["normal", "Normal", "good"],
];
const SPAN_PU = [0.9, 1.1];
const byName = new Intl.Collator("en", { numeric: true }).compare;

function address(row) {
  return `#/feeder/${encodeURIComponent(row.feeder_id)}`;
}

function voltageBar({ min_v_pu, max_v_pu }) {
  const at = (pu) => 100 * Math.min(Math.max((pu - SPAN_PU[0]) / (SPAN_PU[1] - SPAN_PU[0]), 0), 1);
  const css = `--from: ${at(min_v_pu).toFixed(0)}%; --to: ${at(max_v_pu).toFixed(0)}%`;
  return min_v_pu != null && h("span.span", { css, "aria-hidden": "true" });
}

function remarks(row) {
  const [first, ...others] = row.remarks;
  const text = h("span.text", { title: row.remarks.join("\n") }, first);
  return first && h(`div.remark.${row.state.group}`, text, others.length > 0 && h("span.more", `+${others.length}`));
}

const COLUMNS = [
  {
    label: "Feeder",
    style: "name",
    cell: (row) => h("a", { href: address(row), title: row.name, "data-key": row.feeder_id }, row.name),
    order: (row) => row.name,
  },
  {
    label: "State",
    style: "state",
    cell: (row) => badge(row.state.tone, row.state.label),
    order: (row) => row.state.rank,
  },
  numbers("Age", "age", (age) => (age == null ? "–" : duration(age)), "Since the newest reading"),
  numbers("Low pu", "min_v_pu", (pu) => fixed(pu, 3), "The lowest voltage"),
  { label: "0.9 to 1.1", style: "picture", cell: voltageBar },
  numbers("High pu", "max_v_pu", (pu) => fixed(pu, 3), "The highest voltage"),
  numbers("Loading", "max_loading_pu", (share) => percent(share), "Of the most loaded line or transformer"),
  numbers("Load kW", "load_kw", (kw) => fixed(kw)),
  numbers("Loss kW", "losses_kw", (kw) => fixed(kw, 1)),
  { label: "Findings and alarms", cell: remarks, order: (row) => -row.remarks.length },
];

function toRow(summary) {
  const alarms = (summary.alarms ?? []).toSorted((a, b) => !a.finding - !b.finding);
  const state = condition(summary);
  const messages = alarms.filter((alarm) => alarm.kind !== "unsolved").map((alarm) => alarm.message);
  const dead = summary.extremes?.dead_node_count;
  const remarks = [state.warning, ...messages, dead && `${fixed(dead)} nodes have no supply`].filter(Boolean);
  const name = summary.display_name || summary.feeder_id;
  const age = summary.scan_time == null ? null : (summary.age_seconds ?? 0);
  return { ...summary.extremes, feeder_id: summary.feeder_id, name, state, remarks, age };
}

export class FleetView {
  title = "Fleet";
  #rows = null;
  #group = null;
  #tiles = h("div.tiles", { role: "group", "aria-label": "Show only" });
  #table = new Table("Feeders", COLUMNS, { windowed: true, onRow: (row) => (location.hash = address(row)) });
  #search = h("input", {
    type: "search",
    placeholder: "Search feeders and findings  ( / )",
    "aria-label": "Search feeders and findings",
    oninput: () => {
      this.#table.element.scrollTop = 0;
      this.#draw();
    },
    onkeydown: (event) => {
      if (event.key === "Enter") this.#table.element.querySelector("a")?.click();
    },
  });

  constructor(source) {
    this.source = source;
    const head = h("div.heading", h("h1", "Fleet"), this.#search);
    this.element = h("div.fleet", head, this.#tiles, h("section.card.live", this.#table.element));
  }

  async refresh() {
    const { summaries, worker_count } = await this.source.ask("fleet");
    this.#rows = summaries.map(toRow).sort((a, b) => a.state.rank - b.state.rank || byName(a.name, b.name));
    this.#draw();
    const simulated = summaries.filter((summary) => summary.simulated);
    const latest = simulated.reduce((time, summary) => Math.max(time, summary.scan_time ?? 0), 0);
    return {
      simulated: simulated.length > 0 && { time: latest, zone: "UTC", partly: simulated.length < summaries.length },
      warning: !worker_count && "No estimating worker is running, so no feeder is being estimated.",
    };
  }

  #draw() {
    if (!this.#rows) return;
    const tile = ([group, label, tone]) => {
      const n = this.#rows.filter((row) => !group || row.state.group === group).length;
      const press = () => {
        this.#group = this.#group === group ? null : group;
        this.#draw();
      };
      const look = { class: `tile ${n ? tone : "none"}`, "aria-pressed": String(this.#group === group) };
      return button([h("strong", fixed(n)), h("span", label)], press, look);
    };
    fill(this.#tiles, [[null, "All feeders", "all"], ...GROUPS].map(tile));
    const words = this.#search.value.toLowerCase().split(/\s+/);
    const matches = (row) => {
      const text = [row.name, row.feeder_id, row.state.label, ...row.remarks].join(" ").toLowerCase();
      return words.every((word) => text.includes(word)) && (!this.#group || row.state.group === this.#group);
    };
    this.#table.empty = this.#rows.length
      ? "No feeder matches."
      : "The platform has no feeders yet. Add one with “feedertwin load”.";
    this.#table.show(this.#rows.filter(matches));
  }
}
