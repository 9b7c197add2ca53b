// Every phase's voltage against its distance from the source.

import { Sketch, axis, key } from "./chart.js";
import { fill, h, themeColour } from "./dom.js";
import { fixed } from "./format.js";
import { PHASES } from "./grid.js";
import { inBatches } from "./paint.js";

const Z_95 = 1.96;
const ROUND_PU = 0.01;

export class Profile {
  #secondaries = false;
  #readout = h("span.readout");
  #keys = h("span.keys");
  #span = [Infinity, -Infinity];

  constructor(onSelect) {
    const distance = axis({ label: " " });
    this.chart = new Sketch("Voltage profile over distance", {
      axes: [
        distance,
        axis({
          size: 44,
          label: "Voltage to ground, pu",
          values: (_, ticks) => ticks.map((pu) => fixed(pu, 2)),
          incrs: [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1],
          space: 22,
        }),
      ],
      draw: (...given) => this.#draw(...given),
      point: (nearness, pressed) => this.#point(nearness, pressed && onSelect),
    });
    this.distanceAxis = distance;
    const onchange = (event) => {
      this.#secondaries = event.target.checked;
      this.#span = [Infinity, -Infinity];
      this.redraw();
    };
    this.toggle = h("label.check", h("input", { type: "checkbox", onchange }), "Secondaries");
    this.element = h("div.plot", h("div.above", this.#keys, this.toggle), this.chart.element, this.#readout);
  }

  /** With `before`, that state is drawn in grey under the other. */
  show(state, before = null) {
    Object.assign(this, { state, before });
    this.distanceAxis.label = `${state.grid.length_unit === "km" ? "Distance" : "Line impedance"} from the source, ${state.grid.length_unit}`;
    this.toggle.hidden = !state.base.some((_, bus) => state.isSecondary(bus));
    const band = state.sigma.some((sigma) => sigma > 0) && key("phase-a", "95 % band", "band");
    const phases = PHASES.map((name) => key(`phase-${name}`, name.toUpperCase()));
    fill(this.#keys, phases, band, before && key("faint", "Before"), key("bad", "Limit", "dashed"));
    // The live axis only widens, so that the lines move and the scale does not.
    let [low, high] = before ? [Infinity, -Infinity] : this.#span;
    let farthest = 0;
    this.limits = new Set();
    for (const one of [state, before].filter(Boolean)) {
      for (const node of this.#nodes(one)) {
        const [bus, spread] = [Math.floor(node / 3), Math.min(Z_95 * (one.sigma[node] || 0), 0.05)];
        low = Math.min(low, one.v[node] - spread, one.low[bus]);
        high = Math.max(high, one.v[node] + spread, one.high[bus]);
        farthest = Math.max(farthest, one.distance[bus]);
        this.limits.add(one.low[bus]).add(one.high[bus]);
      }
    }
    this.#span = [low, high];
    const range =
      low < high
        ? [Math.floor(low / ROUND_PU - 0.2) * ROUND_PU, Math.ceil(high / ROUND_PU + 0.2) * ROUND_PU]
        : [0.9, 1.1];
    this.chart.frame([0, 1.01 * farthest || 1], range);
  }

  redraw() {
    this.show(this.state, this.before);
  }

  #nodes(state) {
    const nodes = [];
    state.v.forEach((pu, node) => {
      const bus = Math.floor(node / 3);
      if (pu > 0 && state.distance[bus] >= 0 && (this.#secondaries || !state.isSecondary(bus))) nodes.push(node);
    });
    return nodes;
  }

  /** Pairs of nodes. One whose phase does not come from its parent's is a dot. */
  #segments(state) {
    return this.#nodes(state).map((node) => {
      const bus = Math.floor(node / 3);
      const above = 3 * state.parent[bus] + (node % 3);
      const joined = state.v[above] > 0 && state.isSecondary(bus) === state.isSecondary(state.parent[bus]);
      return [joined ? above : node, node];
    });
  }

  #draw(pen, x, y, box) {
    const { state, before } = this;
    const across = (one, node) => x(one.distance[Math.floor(node / 3)]);
    const lines = (one, segments, strokeStyle, lineWidth) => {
      Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round" });
      inBatches(pen, segments, ([from, to]) => {
        pen.moveTo(across(one, from), y(one.v[from]));
        pen.lineTo(across(one, to) + 0.01, y(one.v[to]));
      });
    };
    const band = ([from, to]) => {
      const edge = (node, side) => y(state.v[node] + side * Z_95 * state.sigma[node]);
      pen.moveTo(across(state, from) - 0.4, edge(from, 1));
      pen.lineTo(across(state, to) + 0.4, edge(to, 1));
      pen.lineTo(across(state, to) + 0.4, edge(to, -1));
      pen.lineTo(across(state, from) - 0.4, edge(from, -1));
    };
    const all = this.#segments(state);
    // A secondary's own phases are not those of the primary that feeds it.
    const groups = [null, ...PHASES].map((name, k) => ({
      colour: themeColour(name ? `phase-${name}` : "muted"),
      width: name ? (all.length > 2000 ? 1.1 : 1.7) : 0.8,
      segments: all.filter(([, node]) => (state.isSecondary(Math.floor(node / 3)) ? 0 : 1 + (node % 3)) === k),
    }));
    for (const { colour, segments } of before ? [] : groups.slice(1)) {
      // A tint laid on with "darken" or "lighten" stays one tint where bands overlap.
      pen.globalCompositeOperation = themeColour("tinting");
      pen.fillStyle = `color-mix(in srgb, ${colour} 22%, ${themeColour("card")})`;
      inBatches(pen, segments, band, () => pen.fill());
    }
    pen.globalCompositeOperation = "source-over";
    if (before) lines(before, this.#segments(before), themeColour("faint"), 1.7);
    for (const { colour, segments, width } of groups) lines(state, segments, colour, width);
    this.#drawLimits(pen, y, box);
  }

  #drawLimits(pen, y, box) {
    const colour = themeColour("bad");
    Object.assign(pen, {
      strokeStyle: colour,
      fillStyle: colour,
      lineWidth: 1,
      textAlign: "right",
      textBaseline: "bottom",
    });
    pen.font = `11px ${themeColour("font")}`;
    pen.setLineDash([5, 5]);
    for (const limit of this.limits) {
      pen.beginPath();
      pen.moveTo(box.left, y(limit));
      pen.lineTo(box.right, y(limit));
      pen.stroke();
      pen.fillText(fixed(limit, 3), box.right - 2, y(limit) - 2);
    }
  }

  #point(nearness, select) {
    const { state } = this;
    let [best, least] = [null, 15];
    for (const node of this.#nodes(state)) {
      const gap = nearness(state.distance[Math.floor(node / 3)], state.v[node]);
      if (gap < least) [best, least] = [node, gap];
    }
    const name = best != null && `bus.${state.grid.buses.name[Math.floor(best / 3)]}`;
    fill(this.#readout, name && `${name} ${PHASES[best % 3]}: ${fixed(state.v[best], 4, "pu")}`);
    if (name && select) select(name);
  }
}
