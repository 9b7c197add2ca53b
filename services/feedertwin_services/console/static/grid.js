// A feeder's diagram, and a solved state laid onto it. Arrays by phase have three entries for each bus or branch.

import { rowsOf } from "./table.js";

export const PHASES = ["a", "b", "c"];
const PHASE = { a: 0, b: 1, c: 2 };

export class Grid {
  constructor(model) {
    Object.assign(this, model);
    this.size = this.buses.name.length;
    this.busRow = new Map(this.buses.name.map((name, row) => [name, row]));
    this.branchRows = new Map();
    this.touching = this.buses.name.map(() => []);
    this.branches.element.forEach((element, row) => {
      this.branchRows.set(element, [...(this.branchRows.get(element) ?? []), row]);
      this.touching[this.branches.bus1[row]].push(row);
      this.touching[this.branches.bus2[row]].push(row);
    });
    this.deviceBus = new Map(this.devices.element.map((element, row) => [element, this.devices.bus[row]]));
    this.pointById = new Map(this.points.map((point) => [point.id.toLowerCase(), point]));
    const buses = this.buses.name.map((name) => `bus.${name}`);
    this.names = [...buses, ...this.branchRows.keys(), ...this.deviceBus.keys(), ...this.pointById.keys()];
  }

  point(id) {
    return this.pointById.get(id.toLowerCase());
  }

  /** Where an element, a bus or a meter is: {name, x, y} with its `bus` or `branch`, or null. */
  locate(given) {
    const key = given.trim().toLowerCase();
    return this.#element(key) ?? this.#element(this.point(key)?.element.toLowerCase()) ?? this.#element(`bus.${key}`);
  }

  #element(name) {
    const { x, y } = this.buses;
    const branch = this.branchRows.get(name)?.[0];
    if (branch != null) {
      const [one, other] = [this.branches.bus1[branch], this.branches.bus2[branch]];
      return { name, branch, x: (x[one] + x[other]) / 2, y: (y[one] + y[other]) / 2 };
    }
    const bus = name?.startsWith("bus.") ? this.busRow.get(name.slice(4)) : this.deviceBus.get(name);
    return bus == null ? null : { name, bus, x: x[bus], y: y[bus] };
  }
}

/** `tables` is a snapshot or a power flow. `positions` maps elements to whether they are closed, if not as modelled. */
export class State {
  constructor(grid, tables, positions) {
    this.grid = grid;
    this.positions = positions;
    this.closed = grid.branches.element.map((element, row) => positions.get(element) ?? grid.branches.closed[row]);
    this.#readVoltages(tables.voltages ?? {});
    this.#readBranches(tables.branches ?? {});
    this.violations = rowsOf(tables.violations).filter((row) => row.probability > 0.5);
    this.#trace();
  }

  #readVoltages(table) {
    const blank = (n) => new Float64Array(n).fill(NaN);
    const n = this.grid.size;
    Object.assign(this, { v: blank(3 * n), sigma: blank(3 * n), base: blank(n), low: blank(n), high: blank(n) });
    this.solved = Boolean(table.v_pu);
    table.v_pu?.forEach((pu, row) => {
      const [bus, phase] = [this.grid.busRow.get(table.bus[row]), PHASE[table.phase[row]]];
      if (bus == null || phase == null) return;
      this.v[3 * bus + phase] = pu ?? NaN;
      this.sigma[3 * bus + phase] = table.sigma_pu?.[row] ?? NaN;
      this.base[bus] = table.base_v[row];
      this.low[bus] = table.low_limit_pu[row];
      this.high[bus] = table.high_limit_pu[row];
    });
  }

  #readBranches(table) {
    const n = this.closed.length;
    [this.kw, this.amperes] = [0, 1].map(() => new Float64Array(3 * n).fill(NaN));
    this.loading = new Float64Array(n).fill(NaN);
    table.i_a?.forEach((amperes, row) => {
      const phase = PHASE[table.phase[row]];
      if (table.terminal[row] !== 1 || phase == null) return;
      for (const branch of this.grid.branchRows.get(table.element[row]) ?? []) {
        this.kw[3 * branch + phase] = table.p_kw[row];
        this.amperes[3 * branch + phase] = amperes;
        this.loading[branch] = table.loading_pu[row] || (amperes > 0.01 ? NaN : 0);
      }
    });
  }

  /** Each bus's parent and distance from its source, over closed branches, and the voltage level of most of the way. */
  #trace() {
    const { branches, touching, sources, size } = this.grid;
    this.parent = new Int32Array(size).fill(-1);
    this.distance = new Float64Array(size).fill(NaN);
    const reached = [...sources];
    const lengths = new Map();
    for (const bus of sources) this.distance[bus] = 0;
    for (const bus of reached) {
      for (const branch of touching[bus]) {
        const other = branches.bus1[branch] + branches.bus2[branch] - bus;
        if (!this.closed[branch] || this.distance[other] >= 0) continue;
        this.parent[other] = bus;
        this.distance[other] = this.distance[bus] + branches.length[branch];
        reached.push(other);
      }
    }
    let farthest = reached.reduce((a, b) => (this.distance[b] > this.distance[a] ? b : a));
    for (; this.parent[farthest] >= 0; farthest = this.parent[farthest]) {
      const [level, span] = [
        Math.round(this.base[farthest]),
        this.distance[farthest] - this.distance[this.parent[farthest]],
      ];
      if (level > 0) lengths.set(level, (lengths.get(level) ?? 0) + span);
    }
    this.mainVolts = [...lengths].sort((a, b) => b[1] - a[1])[0]?.[0] ?? 0;
  }

  /** A low-voltage bus of a feeder that is mostly at a higher voltage. */
  isSecondary(bus) {
    return this.base[bus] < Math.min(1000, 0.7 * this.mainVolts);
  }
}

/** The switches as the estimate has them: as told, unless a finding says otherwise. */
export function positionsOf(snapshot) {
  const told = (snapshot.settings ?? []).filter((setting) => "closed" in setting);
  const found = (snapshot.findings ?? []).filter((finding) => finding.kind === "wrong_status");
  return new Map([...told.map((s) => [s.element, s.closed]), ...found.map((f) => [f.subject, f.estimated > 0])]);
}
