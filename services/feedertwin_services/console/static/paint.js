// What the map is coloured by, and the symbols on it.

import { themeColour } from "./dom.js";
import { fixed, percent } from "./format.js";

export const STEPS = 24;
export const DEAD = -1;
const BATCH = 32;

/** Colours that grow lighter all the way, so that they can be read without telling red from green. */
export function ramp() {
  const stops = themeColour("ramp")
    .match(/\w\w/g)
    .map((hex) => parseInt(hex, 16));
  return Array.from({ length: STEPS }, (_, step) => {
    const place = (step / (STEPS - 1)) * (stops.length / 3 - 1);
    const first = 3 * Math.min(Math.floor(place), stops.length / 3 - 2);
    const mixed = [0, 1, 2].map(
      (k) => stops[first + k] + (place - first / 3) * (stops[first + 3 + k] - stops[first + k]),
    );
    return `rgb(${mixed.map(Math.round)})`;
  });
}

function over(phases, values, row, pick) {
  let found = NaN;
  for (const phase of phases) {
    const value = values[3 * row + phase];
    if (value > 0) found = found > 0 ? pick(found, value) : value;
  }
  return found;
}

/** The end of a branch that lies farther from the source. */
export function farEnd(state, branch) {
  const { bus1, bus2 } = state.grid.branches;
  return state.parent[bus1[branch]] === bus2[branch] ? bus1[branch] : bus2[branch];
}

/** Each gives a branch's value on these phases, NaN if it has none, and rounds the scale outwards to its `step`. */
export const MEASURES = {
  voltage: {
    title: (one) => (one ? "Voltage, pu" : "Lowest phase's voltage, pu"),
    value: (state, branch, phases) => over(phases, state.v, farEnd(state, branch), Math.min),
    text: (pu) => fixed(pu, 2),
    step: 0.01,
  },
  loading: {
    title: () => "Loading, of the rating",
    value: (state, branch, phases) => {
      const share = over(phases, state.amperes, branch, Math.max) / over([0, 1, 2], state.amperes, branch, Math.max);
      return state.loading[branch] * share;
    },
    text: (share) => percent(share),
    step: 0.2,
    from: 0,
    most: 1.2,
  },
  uncertainty: {
    title: () => "Voltage's sigma, pu",
    value: (state, branch, phases) => over(phases, state.sigma, farEnd(state, branch), Math.max),
    text: (pu) => fixed(pu, 4),
    step: 0.001,
    from: 0,
  },
};

function shape(pen, x, y, corners, radius, turn = 0) {
  pen.beginPath();
  if (!corners) pen.arc(x, y, radius, 0, 2 * Math.PI);
  for (let k = 0; k < corners; k++) {
    const angle = 2 * Math.PI * ((k + turn) / corners);
    pen.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
  }
  pen.closePath();
}

// Corners (0 is a circle), radius, turn, fill, outline, letter and the letter's colour.
const SYMBOLS = {
  meter: [4, 4.5, 0, "card", "ink"],
  smallMeter: [4, 2.8, 0, "card", "muted"],
  pv: [0, 2.2, 0, "sun", "card"],
  closed: [4, 5.5, 0.5, "ink", "card"],
  open: [4, 8.5, 0.5, "card", "ink", "O", "ink"],
  regulator: [0, 7, 0, "card", "ink", "R", "ink"],
  capacitor: [0, 6, 0, "card", "muted", "C", "muted"],
  generator: [0, 7.5, 0, "sun", "ink", "G", "on-sun"],
  source: [4, 11, 0.5, "ink", "card", "S", "card"],
  suggestion: [6, 10, 0, "accent", "card", "+", "card"],
  finding: [3, 12, 0, "finding", "card", "!", "card"],
};
export const SYMBOL_ORDER = Object.keys(SYMBOLS);

export function palette() {
  const names = ["ink", "muted", "faint", "card", "accent", "finding", "halo", "sun", "on-sun", "font"];
  return Object.fromEntries(names.map((name) => [name, themeColour(name)]));
}

export function drawSymbol(pen, colours, kind, x, y, text) {
  const [corners, radius, turn, inside, outline, letter, ink] = SYMBOLS[kind];
  shape(pen, x, y, corners, radius, turn);
  Object.assign(pen, { fillStyle: colours[inside], strokeStyle: colours[outline], lineWidth: radius < 3 ? 0.8 : 1.3 });
  pen.fill();
  pen.stroke();
  if (!letter) return;
  Object.assign(pen, { fillStyle: colours[ink], textAlign: "center", textBaseline: "middle" });
  pen.font = `700 ${radius > 9 ? 11 : 9}px ${colours.font}`;
  pen.fillText(text ?? letter, x, y + 0.5);
}

/** `trace` each item, and `finish` the path every so often: one path of thousands of lines is much slower to fill. */
export function inBatches(pen, items, trace, finish = () => pen.stroke()) {
  for (let first = 0; first < items.length; first += BATCH) {
    pen.beginPath();
    for (const item of items.slice(first, first + BATCH)) trace(item);
    finish();
  }
}

/** Size a canvas for the screen's density, and give a cleared pen that draws in CSS pixels. */
export function penFor(canvas, width, height) {
  Object.assign(canvas, { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(pen, { lineCap: "round", lineJoin: "round" });
}
