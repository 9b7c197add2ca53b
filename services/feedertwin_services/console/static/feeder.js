// One feeder: its figures, its map, its findings and the panels beside them.

import { condition } from "./condition.js";
import { badge, figure, fill, h } from "./dom.js";
import { Findings, listFindings } from "./findings.js";
import { clock, count, duration, fixed, percent, power } from "./format.js";
import { Generation } from "./generation.js";
import { Grid, State, positionsOf } from "./grid.js";
import { Loads } from "./loads.js";
import { MapView } from "./map.js";
import { Meters } from "./meters.js";
import { Placement } from "./placement.js";
import { Profile } from "./profile.js";
import { Run } from "./run.js";
import { Tabs } from "./tabs.js";
import { Trends } from "./trends.js";
import { WhatIf } from "./whatif.js";

class ProfilePanel extends Profile {
  static label = "Profile";

  constructor(context) {
    super(context.select);
    this.update = () => this.show(context.state);
    this.close = () => this.chart.close();
  }
}

function figures({ extremes: e }) {
  return [
    figure("Lowest voltage", fixed(e?.min_v_pu, 3, "pu"), e?.min_v_bus),
    figure("Highest voltage", fixed(e?.max_v_pu, 3, "pu"), e?.max_v_bus),
    figure("Highest loading", percent(e?.max_loading_pu), e?.max_loading_element?.replace(/^\w+\./, "")),
    figure("Load", power(e && (e.load_kw ?? 0))),
    figure("Generation", power(e && (e.generation_kw ?? 0))),
    figure("Losses", power(e && (e.losses_kw ?? 0))),
  ];
}

/** It is also the panels' `context`: they read its grid, snapshot and state, and call its public methods. */
export class FeederView {
  title = "Feeder";
  #revision = null;
  #entries = [];
  #heading = h("div.heading");
  #warning = h("div", { role: "alert" });
  #figures = h("dl.figures.live");
  #findings = new Findings();
  #map = new MapView((place) => this.#tabs.panel?.picked?.(place));
  #tabs;

  constructor(source, id) {
    Object.assign(this, { source, id, report: source.report, isLive: !source.report });
    this.hasClock = this.report?.clock !== "none";
    const panels = [ProfilePanel, Meters, Generation, Loads, Trends, Placement, this.isLive ? WhatIf : Run];
    this.#tabs = new Tabs(panels, this, () => this.drawMap());
    const side = h("div.side", this.#findings.element, this.#tabs.element);
    const top = h("div.top", this.#heading, this.#figures);
    this.element = h("div.feeder.loading", top, this.#warning, h("div.halves.live", this.#map.element, side));
  }

  ask(query, given = {}) {
    return this.source.ask(query, { feeder_id: this.id, ...given });
  }

  select = (name) => this.#map.select(this.grid.locate(name));

  time(seconds, style = "second") {
    return clock(seconds, style, this.zone);
  }

  scanName({ scan_time, scan_number }) {
    return this.hasClock ? this.time(scan_time, "full") : `scan ${fixed(scan_number)}`;
  }

  showScan(number) {
    this.source.scan = this.report.scans.find((scan) => scan.summary.scan_number === number);
    this.refresh();
  }

  drawMap() {
    const { panel } = this.#tabs;
    const found = this.#entries
      .filter((entry) => entry.finding)
      .map(({ finding }) => ({ kind: "finding", name: finding.subject }));
    const { state = this.state, caption } = panel?.scenario ?? {};
    this.#map.show(state, [...(caption ? [] : found), ...(panel?.marks ?? [])], caption);
  }

  /** Draw everything again, as after a change of theme. */
  redraw() {
    if (!this.state) return;
    this.drawMap();
    this.#tabs.panel.update();
    this.#tabs.panel.redraw?.();
  }

  close() {
    this.#tabs.reset();
  }

  async refresh() {
    const old = this.snapshot;
    const next = await this.ask("snapshot", { version: old?.version, layout: old?.layout_id });
    const { summary } = next;
    if (summary.revision !== this.#revision || !this.grid) await this.#readModel(summary.revision);
    if (next.unchanged) old.summary = summary;
    else {
      // The labels come only with a new layout.
      for (const table of next.layout_id && next.layout_id === old?.layout_id ? ["voltages", "branches"] : []) {
        next[table] = { ...old[table], ...next[table] };
      }
      this.snapshot = next;
    }
    if (!next.unchanged || this.state.grid !== this.grid) this.#showState();
    this.#showSummary(summary);
    return { simulated: summary.simulated && { time: summary.scan_time, zone: this.zone } };
  }

  /** A switching command also makes a new revision, and must not cost the user the view. */
  async #readModel(revision) {
    const model = await this.ask("model");
    const text = JSON.stringify(model);
    if (text !== this.modelText) {
      Object.assign(this, { modelText: text, grid: new Grid(model) });
      this.zone = this.report?.clock === "local" ? "UTC" : (model.time_zone ?? undefined);
      this.#tabs.reset();
    }
    this.#revision = revision;
  }

  #showState() {
    this.element.classList.remove("loading");
    this.state = new State(this.grid, this.snapshot, positionsOf(this.snapshot));
    this.#entries = listFindings(this.snapshot, this.state.violations);
    this.#findings.show(this.#entries, this);
    if (!this.#tabs.panel) return this.#tabs.open(this.#tabs.index ?? 0);
    this.#tabs.panel.update();
    this.drawMap();
  }

  #showSummary(summary) {
    const { tone, label, warning } = condition(summary, this.isLive ? undefined : (this.snapshot.findings ?? []));
    this.title = summary.display_name || this.id;
    const age =
      summary.scan_time != null && `${this.time(summary.scan_time)}, ${duration(summary.age_seconds ?? 0)} ago`;
    const name = h("div.name", h("h1", { title: this.title }, this.title), badge(tone, label));
    const below = this.isLive
      ? [h("a", { href: "#/" }, "← Fleet"), h("span", `${fixed(this.grid.size)} buses`), h("span.age", age)]
      : this.#scanPicker(summary);
    fill(this.#heading, name, h("div.below", below));
    fill(this.#figures, figures(summary));
    fill(this.#warning, warning && h(`p.warning.${tone}`, h("strong", label), warning));
    this.element.classList.toggle("stale", Boolean(summary.stale));
  }

  #scanPicker(shown) {
    const option = ({ summary, findings = [] }) => {
      const last = summary === this.report.scans.at(-1).summary && "last";
      const lowest = summary.scan_number === this.report.lowest && "lowest voltage";
      const remarks = [
        last,
        lowest,
        summary.status !== "converged" && summary.status,
        findings.length && count(findings.length, "finding"),
      ];
      return h(
        "option",
        { value: summary.scan_number, selected: summary === shown },
        [this.scanName(summary), ...remarks.filter(Boolean)].join(" · "),
      );
    };
    const onchange = (event) => this.showScan(Number(event.target.value));
    queueMicrotask(() => (this.#heading.querySelector("select").value = shown.scan_number));
    return h("select", { "aria-label": "Scan", onchange }, this.report.scans.map(option));
  }
}
