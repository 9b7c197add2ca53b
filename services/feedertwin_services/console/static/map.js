// The feeder from above, on a canvas.

import { details } from "./details.js";
import { button, choice, fill, h, suggesting } from "./dom.js";
import { DEAD, MEASURES, STEPS, SYMBOL_ORDER, drawSymbol, farEnd, inBatches, palette, penFor, ramp } from "./paint.js";
import { Viewport } from "./viewport.js";

const LEGEND = {
  source: "Source",
  meter: "Meter",
  generator: "Generator",
  pv: "PV",
  regulator: "Regulator",
  capacitor: "Capacitor",
  closed: "Switch",
  open: "Open",
  finding: "Finding",
};
const SMALL = new Set(["smallMeter", "pv"]);
const REACH = 12;
const NAMED = 60; // buses in sight
const CROWD = 40; // of closed switches: more are shown only on a closer look

export class MapView {
  #measure = "voltage";
  #phases = [0, 1, 2];
  #span = null;
  #frame = 0;
  #marks = [];
  #hovered = null;
  #selected = null;
  #canvas = h("canvas", {
    tabindex: 0,
    role: "img",
    "aria-label": "Map of the feeder. Arrow keys pan, plus and minus zoom, and 0 shows it all.",
    onpointerleave: () => this.#hover(null),
  });
  #details = h("div.details");
  #caption = h("div.caption");
  #scale = h("div.scale");
  #symbols = Object.keys(LEGEND).map((kind) => [kind, h("canvas", { "aria-hidden": "true" })]);

  /** `onSelect(place)` hears of what the user picks. */
  constructor(onSelect) {
    this.onSelect = onSelect;
    this.view = new Viewport(this.#canvas, {
      move: () => this.redraw(),
      hover: (x, y) => this.#hover(this.#nearest(x, y)),
      press: (x, y) => this.#pick(this.#nearest(x, y)),
    });
    const zoom = h(
      "div.zoom",
      button("+", () => this.view.zoomBy(1.5), { "aria-label": "Zoom in" }),
      button("−", () => this.view.zoomBy(1 / 1.5), { "aria-label": "Zoom out" }),
      button("Fit", () => this.view.fit(), { title: "Show the whole feeder" }),
    );
    const symbols = h(
      "ul.symbols",
      this.#symbols.map(([kind, canvas]) => h("li", canvas, LEGEND[kind])),
    );
    const stage = h("div.stage", this.#canvas, this.#details, this.#caption, zoom);
    this.element = h(
      "section.card.map",
      { "aria-label": "Map" },
      this.#controls(),
      stage,
      h("div.legend", this.#scale, symbols),
    );
    new ResizeObserver(() => this.redraw()).observe(this.#canvas);
  }

  #controls() {
    const recolour = (change) => (value) => {
      change(value);
      this.#span = null;
      this.redraw();
    };
    const measures = { voltage: "Voltage", loading: "Loading", uncertainty: "Uncertainty" };
    const phases = { abc: "All", a: "A", b: "B", c: "C" };
    const look = { type: "search", placeholder: "Find  ( / )", "aria-label": "Find a bus, an element or a meter" };
    const [input, list] = suggesting("places", look, () => this.state?.grid.names ?? []);
    input.onchange = () => {
      const place = this.state?.grid.locate(input.value);
      input.setCustomValidity(place || !input.value ? "" : "There is no such bus, element or meter.");
      if (input.reportValidity()) this.#pick(place ?? null);
    };
    return h(
      "div.controls",
      choice(
        "Colour by",
        measures,
        recolour((value) => (this.#measure = value)),
      ),
      choice(
        "Phase",
        phases,
        recolour((value) => (this.#phases = [...value].map((name) => "abc".indexOf(name)))),
      ),
      input,
      list,
    );
  }

  /** `extras` are marks {kind, name, text?} beyond the model's own, and `caption` says what is shown if not the feeder. */
  show(state, extras, caption) {
    const { grid } = state;
    const isNew = grid !== this.state?.grid;
    this.state = state;
    if (isNew) {
      this.#selected = this.#hovered = this.#span = null;
      this.view.fit([grid.buses.x, grid.buses.y].map((values) => values.reduce((a, b) => Math.max(a, b))));
    }
    const marks = new Map();
    const mark = (kind, name, text) => {
      const place = grid.locate(name);
      if (place) marks.set(`${kind} ${place.name}`, { ...place, kind, text });
    };
    for (const { element } of grid.points) mark(/^load\./i.test(element) ? "smallMeter" : "meter", element);
    grid.branches.kind.forEach((kind, row) => {
      const symbol = state.closed[row] ? { switch: "closed", regulator: kind, capacitor: kind }[kind] : "open";
      if (symbol) mark(symbol, grid.branches.element[row]);
    });
    for (const element of grid.deviceBus.keys()) {
      const symbol = { vsource: "source", generator: "generator", storage: "generator", pvsystem: "pv" }[
        element.split(".")[0]
      ];
      if (symbol) mark(symbol, element);
    }
    for (const { kind, name, text } of extras) mark(kind, name, text);
    const shown = [...marks.values()].filter(({ kind, bus }) => kind !== "meter" || !state.isSecondary(bus));
    this.#marks = shown.sort((a, b) => SYMBOL_ORDER.indexOf(a.kind) - SYMBOL_ORDER.indexOf(b.kind));
    fill(this.#caption, caption ? h("strong", caption) : !grid.geographic && "Schematic: the model has no coordinates");
    this.redraw();
  }

  select(place) {
    this.#selected = place;
    if (place) this.view.reveal(place);
    this.redraw();
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      if (this.state) this.#draw();
    });
  }

  #pick(place) {
    this.select(place);
    if (place) this.onSelect(place);
  }

  #hover(place) {
    if (place?.name === this.#hovered?.name) return;
    this.#hovered = place;
    this.#canvas.style.cursor = place ? "pointer" : "";
    this.#describe();
  }

  #describe() {
    const place = this.#hovered ?? this.#selected;
    fill(this.#details, place && details(this.state, place));
    this.#details.classList.toggle("aside", Boolean(place) && this.view.x(place.x) < 290 && this.view.y(place.y) < 170);
  }

  /** A symbol if one is under the pointer, or else a bus, or else a line. */
  #nearest(px, py) {
    if (!this.state) return null;
    const { view, state } = this;
    const { buses, branches } = state.grid;
    const closest = (items, gap) =>
      items.reduce((best, item, i) => (gap(item, i) <= best[1] ? [i, gap(item, i)] : best), [-1, REACH]);
    const gap = (x, y) => Math.hypot(view.x(x) - px, view.y(y) - py);
    const [mark, toMark] = closest(this.#marks, ({ x, y, kind }) => gap(x, y) + (SMALL.has(kind) ? 6 : 0));
    if (toMark < 8) return this.#marks[mark];
    const [bus] = closest(buses.x, (x, row) => gap(x, buses.y[row]) + (state.isSecondary(row) ? 4 : 2));
    if (bus >= 0) return state.grid.locate(`bus.${buses.name[bus]}`);
    const [branch] = closest(branches.bus1, (one, row) => {
      const [x, y, other] = [buses.x[one], buses.y[one], branches.bus2[row]];
      const [dx, dy] = [buses.x[other] - x, buses.y[other] - y];
      const along = ((px - view.x(x)) * dx - (py - view.y(y)) * dy) / (view.scale * (dx * dx + dy * dy));
      return along > 0 && along < 1 ? gap(x + along * dx, y + along * dy) + 6 : Infinity;
    });
    return branch < 0 ? null : state.grid.locate(branches.element[branch]);
  }

  #draw() {
    const { view } = this;
    view.measure();
    const [pen, colours, shades] = [penFor(this.#canvas, view.width, view.height), palette(), ramp()];
    this.#drawBranches(pen, colours, shades);
    this.#drawNames(pen, colours);
    const crowded = this.#marks.filter((mark) => mark.kind === "closed").length > CROWD * view.zoom ** 2;
    for (const { kind, x, y, text } of this.#marks) {
      const lift = kind === "finding" ? 17 : 0;
      if (!(kind === "closed" && crowded)) drawSymbol(pen, colours, kind, view.x(x), view.y(y) - lift, text);
      if (lift) this.#ring(pen, { x, y }, 10, colours.finding);
    }
    if (this.#selected) this.#ring(pen, this.#selected, 14, colours.accent);
    this.#describe();
    this.#drawLegend(colours, shades);
    this.#canvas.dataset.drawn = this.state.solved ? "state" : "model";
  }

  /** Buses get their names when few are in sight, as far as there is room. */
  #drawNames(pen, colours) {
    const { state, view } = this;
    const { name, x, y } = state.grid.buses;
    const places = name.map((text, bus) => ({ text, bus, left: view.x(x[bus]) + 8, bottom: view.y(y[bus]) - 5 }));
    const seen = places.filter(
      ({ left, bottom }) => left > 0 && left < view.width && bottom > 0 && bottom < view.height,
    );
    const named = seen.length > NAMED ? seen.filter(({ bus }) => !state.isSecondary(bus)) : seen;
    Object.assign(pen, {
      font: `11px ${colours.font}`,
      fillStyle: colours.muted,
      strokeStyle: colours.card,
      lineWidth: 3,
    });
    const written = [];
    for (const { text, left, bottom } of named.length > NAMED ? [] : named) {
      const right = left + pen.measureText(text).width + 4;
      if (written.some((other) => Math.abs(other.bottom - bottom) < 12 && left < other.right && other.left < right))
        continue;
      written.push({ left, right, bottom });
      pen.strokeText(text, left, bottom);
      pen.fillText(text, left, bottom);
    }
  }

  #ring(pen, { x, y }, radius, strokeStyle) {
    Object.assign(pen, { strokeStyle, lineWidth: 2.2 }).beginPath();
    pen.arc(this.view.x(x), this.view.y(y), radius, 0, 2 * Math.PI);
    pen.stroke();
  }

  /** The scale only widens, so that a colour keeps its meaning from scan to scan. */
  #shadeOfEach() {
    const { state } = this;
    const measure = MEASURES[this.#measure];
    const values = state.closed.map((_, branch) => measure.value(state, branch, this.#phases));
    let [low, high] = this.#span ?? [measure.from ?? Infinity, -Infinity];
    for (const value of values) if (value >= 0) [low, high] = [Math.min(low, value), Math.max(high, value)];
    this.#span = [low, high];
    low = Math.floor(low / measure.step) * measure.step;
    high = Math.min(
      Math.max(Math.ceil(high / measure.step) * measure.step, low + measure.step),
      measure.most ?? Infinity,
    );
    this.ends = [low, high];
    return values.map((value, branch) => {
      const bus = farEnd(state, branch);
      const own = this.#phases.map((phase) => state.v[3 * bus + phase]);
      if (!state.closed[branch] || (own.includes(0) && !own.some((pu) => pu > 0))) return DEAD;
      return Math.min(Math.floor(((value - low) / (high - low)) * STEPS), STEPS - 1);
    });
  }

  #drawBranches(pen, colours, shades) {
    const { state, view } = this;
    const { buses, branches, size } = state.grid;
    const boldness = Math.min(Math.max(26 / size ** 0.33, 1.4) * view.zoom ** 0.3, 4.5);
    const passed = new Set(state.violations.map((row) => row.element));
    const strokes = new Map();
    const add = (layer, colour, width, branch) => {
      const key = `${layer} ${colour} ${width}`;
      if (!strokes.has(key)) strokes.set(key, { layer, colour, width, rows: [] });
      strokes.get(key).rows.push(branch);
    };
    this.#shadeOfEach().forEach((shade, branch) => {
      const bus = farEnd(state, branch);
      const threePhase = !Number.isNaN(state.v[3 * bus] + state.v[3 * bus + 1] + state.v[3 * bus + 2]);
      const weight = state.isSecondary(bus) ? 0.35 : threePhase ? 1.15 : 0.65;
      const width = Math.max(boldness * weight, 0.8);
      if (passed.has(branches.element[branch]) || passed.has(`bus.${buses.name[bus]}`))
        add(0, colours.halo, width + 6, branch);
      if (shade === DEAD) add(DEAD, colours.muted, Math.min(width, 1.6), branch);
      else add(shade >= 0 ? 2 + weight : 1, shades[shade] ?? colours.faint, width, branch);
    });
    for (const { layer, colour, width, rows } of [...strokes.values()].sort((a, b) => a.layer - b.layer)) {
      Object.assign(pen, { strokeStyle: colour, lineWidth: width }).setLineDash(layer === DEAD ? [3, 4] : []);
      inBatches(pen, rows, (row) => {
        const [one, other] = [branches.bus1[row], branches.bus2[row]];
        pen.moveTo(view.x(buses.x[one]), view.y(buses.y[one]));
        pen.lineTo(view.x(buses.x[other]), view.y(buses.y[other]));
      });
    }
    pen.setLineDash([]);
  }

  #drawLegend(colours, shades) {
    const measure = MEASURES[this.#measure];
    const [low, high] = this.ends.map(measure.text);
    fill(
      this.#scale,
      h("span", measure.title(this.#phases.length === 1)),
      h("span.ends", low, h("i.ramp", { css: `background: linear-gradient(to right, ${shades})` }), high),
      h("span.key", h("i.halo"), "Past a limit"),
      h("span.key", h("i.dashed"), "Dead or open"),
    );
    for (const [kind, canvas] of this.#symbols) {
      const pen = penFor(canvas, 18, 18);
      pen.scale(0.8, 0.8);
      drawSymbol(pen, colours, kind, 11, kind === "finding" ? 14 : 11);
    }
  }
}
