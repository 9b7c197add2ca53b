// uPlot, in the console's colours and at the size of its box.

import { h, themeColour } from "./dom.js";

export function axis(extra = {}) {
  const line = { stroke: () => themeColour("line"), width: 1 };
  const font = `11px ${themeColour("font")}`;
  const look = { font, labelFont: font, labelSize: 16, gap: 3, size: 26 };
  return { stroke: () => themeColour("muted"), grid: line, ticks: { ...line, size: 4 }, ...look, ...extra };
}

export class Chart {
  #plot = null;
  #data = null;

  /** `options` are uPlot's. `label` says what the chart shows, to those who cannot see it. */
  constructor(label, options) {
    this.options = { legend: { show: false }, padding: [8, 14, 0, 0], ...options };
    this.element = h("div.chart", { role: "img", "aria-label": label });
    new ResizeObserver(() => this.#data && this.#fit()).observe(this.element);
  }

  show(data) {
    this.#data = data;
    this.#fit();
    this.#plot?.setData(data);
  }

  /** uPlot listens to the window until it is told to stop. */
  close() {
    this.#plot?.destroy();
    this.#plot = this.#data = null;
  }

  #fit() {
    const size = { width: this.element.clientWidth, height: this.element.clientHeight };
    if (!size.width || !size.height) return;
    this.#plot ??= new uPlot({ ...this.options, ...size }, this.#data, this.element);
    if (size.width !== this.#plot.width || size.height !== this.#plot.height) this.#plot.setSize(size);
  }
}

/**
 * A chart whose marks `draw(pen, x, y, box)` makes itself, for what is no series. `x` and `y` turn values into CSS
 * pixels. `point(nearness, pressed)` hears of the pointer, with a function that gives any values' distance from it.
 */
export class Sketch extends Chart {
  #ranges = { x: [0, 1], y: [0, 1] };

  constructor(label, { axes, draw, point }) {
    const paint = (plot) => {
      const [pen, ratio] = [plot.ctx, uPlot.pxRatio];
      const [left, top, width, height] = ["left", "top", "width", "height"].map((side) => plot.bbox[side] / ratio);
      pen.save();
      pen.scale(ratio, ratio);
      pen.beginPath();
      pen.rect(left - 2, top, width + 4, height);
      pen.clip();
      const at = (scale) => (value) => plot.valToPos(value, scale, true) / ratio;
      draw(pen, at("x"), at("y"), { left, right: left + width, top, bottom: top + height });
      pen.restore();
      this.element.dataset.drawn = "";
    };
    const listen = (plot) => {
      const near = (event) => (x, y) =>
        Math.hypot(plot.valToPos(x, "x") - event.offsetX, plot.valToPos(y, "y") - event.offsetY);
      plot.over.onpointermove = (event) => point(near(event), false);
      plot.over.onclick = (event) => point(near(event), true);
      plot.over.onpointerleave = () => point(() => Infinity, false);
    };
    super(label, {
      axes,
      scales: { x: { time: false, range: () => this.#ranges.x }, y: { range: () => this.#ranges.y } },
      series: [{}, { paths: () => null, points: { show: false } }],
      cursor: { show: false },
      hooks: { draw: [paint], init: [listen] },
    });
  }

  frame(x, y) {
    this.#ranges = { x, y };
    this.show([x, y]);
  }
}

export function key(colour, label, style = "line") {
  return h("span.key", h(`i.${style}`, { css: `--key: var(--${colour})` }), label);
}
