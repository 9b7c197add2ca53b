// The figures of one bus or branch.

import { h } from "./dom.js";
import { fixed, percent, power } from "./format.js";
import { PHASES } from "./grid.js";

function byPhase(values, row, cells) {
  const line = (name, phase) =>
    Number.isFinite(values[3 * row + phase]) &&
    h(
      "tr",
      h("th", name),
      cells(3 * row + phase).map((text) => h("td", text)),
    );
  return h("table", h("tbody", PHASES.map(line)));
}

function busDetails(state, { name, bus }) {
  const { grid, v, sigma, base, distance } = state;
  const cells = (node) => {
    const spread = sigma[node] > 0 ? ` ± ${fixed(sigma[node], 4)}` : "";
    return v[node]
      ? [`${fixed(v[node], 4)}${spread} pu`, fixed(v[node] * base[bus], base[bus] < 1000 ? 1 : 0, "V")]
      : ["dead"];
  };
  const devices = grid.devices.element.filter((_, row) => grid.devices.bus[row] === bus);
  const others = [`bus.${grid.buses.name[bus]}`, ...devices].filter((other) => other !== name);
  return [
    byPhase(v, bus, cells),
    distance[bus] >= 0 && h("p", `${fixed(distance[bus], 2, grid.length_unit)} from the source`),
    others.length > 0 && h("p", others.slice(0, 3).join(", "), others.length > 3 && ", …"),
  ];
}

function branchDetails(state, branch) {
  const { buses, branches } = state.grid;
  const ends = new Set([branches.bus1[branch], branches.bus2[branch]].map((bus) => buses.name[bus]));
  const position = state.closed[branch] ? branches.kind[branch] === "switch" && "closed" : "open";
  const loading = state.loading[branch] > 0 && `${percent(state.loading[branch])} of its rating`;
  return [
    byPhase(state.amperes, branch, (slot) => [power(state.kw[slot]), fixed(state.amperes[slot], 1, "A")]),
    h("p", [[...ends].join(" → "), position, loading].filter(Boolean).join(", ")),
  ];
}

export function details(state, place) {
  const figures = place.branch == null ? busDetails(state, place) : branchDetails(state, place.branch);
  const meters = state.grid.points.filter((point) => point.element.toLowerCase() === place.name);
  const kinds = [...new Set(meters.map((point) => point.kind))];
  return [h("strong", place.name), figures, kinds.length > 0 && h("p", `Metered: ${kinds.join(", ")}`)];
}
