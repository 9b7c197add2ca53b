"""Random small feeders, and their ranks as a textbook finds them.

Nothing here uses the library's equations. The state is the voltages, Y is dense, the zero injections are constraints,
and a meter's role is found by deleting it.
"""

import math
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from feedertwin.estimation.telemetry import Meter
from feedertwin.network.elements import Line, Load, Source, Transformer, Winding
from feedertwin.network.feeder import Feeder

PHASES = "abc"
ZERO = 1e-9


def coupled_line(name, one, other, nodes, rng, ohm=1.0):
    r, x = (np.diag(rng.uniform(0.5, 1.5, len(nodes))) + rng.uniform(0.1, 0.5) for _ in range(2))
    return Line(name, bus1=one, bus2=other, nodes1=nodes, r_ohm=ohm * r, x_ohm=ohm * x)


def step_down(name, one, other, kv, connections):
    sides = zip((one, other), (kv, kv / 2), connections, strict=True)
    windings = [Winding(bus=bus, kv=level, kva=3000, connection=how, r_pct=0.5) for bus, level, how in sides]
    return Transformer(name, windings=windings, x_pct=(5.0,))


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.nodes, self.kv, self.shift, self.section = {"b0": (1, 2, 3)}, {"b0": 12.0}, {"b0": 0}, {"b0": "b0"}
        self.ungrounded, self.lines, self.transformers, self.loads = set(), [], [], []
        for k in range(1, rng.integers(3, 7)):
            self._grow(f"b{k}", str(rng.choice(list(self.nodes))))
        alike = [
            (one, other)
            for one, other in combinations(self.nodes, 2)
            if self.section[one] == self.section[other] and self.nodes[one] == self.nodes[other]
        ]
        self.looped = bool(alike) and rng.random() < 0.4
        if self.looped:
            one, other = alike[rng.integers(len(alike))]
            self.lines.append(coupled_line("loop", one, other, self.nodes[one], rng, (self.kv[one] / 12) ** 2))
        source = Source("grid", bus="b0", kv=12.0)
        self.feeder = Feeder(
            name="random", sources=[source], lines=self.lines, transformers=self.transformers, loads=self.loads
        )
        self.index = {(bus, n): k for k, (bus, n) in enumerate((b, n) for b in self.nodes for n in self.nodes[b])}
        self.v = np.array([np.exp(-1j * math.radians(120 * (n - 1) + self.shift[bus])) for bus, n in self.index])
        self.flows = {line.id: self._line_flows(line) for line in self.lines}
        self.y = sum(map(self._transformer_y, self.transformers), np.zeros((len(self.v),) * 2, complex))
        for line in self.lines:
            for bus, sign in ((line.bus1, 1), (line.bus2, -1)):
                self.y[[self.index[bus, n] for n in line.nodes1]] += sign * self.flows[line.id]
        self.states = self._states()
        self.meters = self._plan()

    def _grow(self, bus, parent):
        rng, nodes, kv = self.rng, self.nodes[parent], self.kv[parent]
        floats = self.section[parent] in self.ungrounded
        if len(nodes) == 3 and rng.random() < 0.3:
            choices = [("delta", "wye"), ("delta", "delta"), ("wye", "delta")]
            connections = choices[rng.integers(2 if floats else 3)]
            self.transformers.append(step_down(bus, parent, bus, kv, connections))
            self.kv[bus], self.section[bus] = kv / 2, bus
            self.shift[bus] = self.shift[parent] + 30 * (connections[0] != connections[1])
            self.ungrounded |= {bus} if connections[1] == "delta" else set()
        else:
            nodes = nodes if floats or rng.random() < 0.7 else self._some(nodes)
            self.lines.append(coupled_line(bus, parent, bus, nodes, rng, (kv / 12) ** 2))
            self.kv[bus], self.section[bus], self.shift[bus] = kv, self.section[parent], self.shift[parent]
        self.nodes[bus] = nodes
        if rng.random() < 0.75:
            delta = self.section[bus] in self.ungrounded or (len(nodes) > 1 and rng.random() < 0.3)
            own, how = (self._some(nodes, 2), "delta") if delta else (self._some(nodes), "wye")
            self.loads.append(Load(bus, bus=bus, nodes=own, connection=how, p_kw=rng.uniform(20, 200), q_kvar=20))

    def _some(self, nodes, least=1):
        return tuple(sorted(self.rng.choice(nodes, self.rng.integers(least, len(nodes) + 1), replace=False).tolist()))

    def unit(self, bus, node):
        return np.eye(len(self.index))[self.index[bus, node]]

    def _line_flows(self, line):
        z = (np.array(line.r_ohm) + 1j * np.array(line.x_ohm)) / (self.kv[line.bus1] / 12) ** 2
        return np.linalg.solve(z, np.array([self.unit(line.bus1, n) - self.unit(line.bus2, n) for n in line.nodes1]))

    def _transformer_y(self, unit):
        high, low = unit.windings
        turn = -1 if (high.connection, low.connection) == ("delta", "wye") else 1

        def coil(winding, k):
            near, far = self.unit(winding.bus, k + 1), self.unit(winding.bus, (k + turn) % 3 + 1)
            return near if winding.connection == "wye" else (near - far) / math.sqrt(3)

        across = np.array([coil(high, k) - coil(low, k) for k in range(3)])
        return across.T @ across / ((0.01 + 0.05j) * 12**2 / 3)

    def _states(self):
        """A basis [nodes, states] of the changes of voltage that the zero injections and the source's angles allow."""
        rows = []
        for bus in list(self.nodes)[1:]:
            own, load = self.nodes[bus], next((load for load in self.loads if load.bus == bus), None)
            legs = [[(n == head) - (n == tail) for n in own] for head, tail in (load._legs if load else ())]
            rows += list(null_space(np.array([*legs, [0] * len(own)])).T @ self.y[[self.index[bus, n] for n in own]])
        rows += [sum(self.unit(bus, n) for n in (1, 2, 3)) for bus in self.ungrounded]
        moves = np.kron(np.eye(len(self.v)), [1, 1j])
        fixed = np.array(rows).reshape(-1, len(self.v)) @ moves
        return moves @ null_space(np.vstack([fixed.real, fixed.imag, (moves[:3] / self.v[:3, None]).imag]), ZERO)

    def _plan(self):
        rng, points = self.rng, []
        phasors = rng.random() < 0.5
        for bus, nodes in self.nodes.items():
            own = ["ab", "bc", "ca"] if self.section[bus] in self.ungrounded else [PHASES[n - 1] for n in nodes]
            points += [(0.75 if bus == "b0" else 0.2, "v", f"bus.{bus}", phase, 1) for phase in own]
            points += [(0.2 * phasors, "v_angle", f"bus.{bus}", phase, 1) for phase in own]
        for element, nodes, chance in [
            *((line.id, line.nodes1, 0.2) for line in self.lines),
            *((load.id if rng.random() < 0.7 else f"bus.{load.bus}", load.nodes, 0.6) for load in self.loads),
        ]:
            end = rng.integers(1, 3) if element.startswith("line") else 1
            points += [(chance, kind, element, PHASES[n - 1], end) for n in nodes for kind in "pq"]
            points += [(0.1, kind, element, "abc", end) for kind in "pq"]
        density = rng.uniform(0.5, 1.6)
        return [Meter(f"m{k}", *point) for k, (chance, *point) in enumerate(points) if rng.random() < chance * density]

    def row(self, meter):
        """∂h by the states, and then by the synchrophasors' offset."""
        kind, _, name = meter.element.partition(".")
        numbers = [PHASES.index(letter) + 1 for letter in meter.phase]
        if meter.kind.startswith("v"):
            probe = self.unit(name, numbers[0]) - (self.unit(name, numbers[1]) if len(numbers) == 2 else 0)
            relative = probe @ self.states / (probe @ self.v)
            return np.append(relative.real, 0) if meter.kind == "v" else np.append(relative.imag, 1)
        if kind == "line":
            line = self.feeder.element(meter.element)
            bus, sign = ((line.bus1, 1), (line.bus2, -1))[meter.terminal - 1]
            currents = dict(zip(line.nodes1, sign * self.flows[line.id], strict=True))
        else:
            bus, currents = name, {n: -self.y[self.index[name, n]] for n in self.nodes[name]}
        power = sum(self.v[self.index[bus, n]] * (currents[n] @ self.states).conj() for n in numbers if n in currents)
        return np.append(power.real if meter.kind == "p" else power.imag, 0)

    def jacobian(self, meters):
        return np.array([self.row(meter) for meter in meters]).reshape(-1, self.states.shape[1] + 1)

    def missing(self, meters):
        has_offset = any(meter.kind == "v_angle" for meter in meters)
        return self.states.shape[1] + has_offset - rank(self.jacobian(meters))

    def roles(self, h):
        """The critical rows, and the critical sets."""
        full, keep = rank(h), 1 - np.eye(len(h))
        critical = set(np.flatnonzero(rank(h * keep[:, :, None]) < full).tolist()) if len(h) else set()
        pairs = np.array(list(combinations(set(range(len(h))) - critical, 2)), dtype=int).reshape(-1, 2)
        partners = {}
        for i, j in pairs[rank(h * keep[pairs].prod(axis=1)[:, :, None]) < full].tolist():
            partners.setdefault(i, {i}).add(j)
            partners.setdefault(j, {j}).add(i)
        return critical, {frozenset(members) for members in partners.values()}

    def islands(self, h):
        """The islands as sets of nodes, and which rows have no weight in the least-squares estimate of any."""
        relative = np.column_stack([self.states / self.v[:, None], np.zeros(len(self.v))])
        unseen = np.eye(h.shape[1]) - np.linalg.pinv(h, ZERO) @ h

        def known(row):
            return np.abs(row @ unseen).max() < 1e-7

        islands, wanted = {}, [np.zeros(h.shape[1])]
        for node, own in zip(self.index, relative, strict=True):
            if known(own.real):
                first = next((k for k in islands if known((own - relative[k]).imag)), self.index[node])
                islands.setdefault(first, set()).add(f"{node[0]}.{PHASES[node[1] - 1]}")
                wanted += [own.real, (own - relative[first]).imag]
        idle = np.abs(np.array(wanted) @ np.linalg.pinv(h, ZERO)).max(axis=0) < 1e-7
        return {frozenset(nodes) for nodes in islands.values()}, idle


def rank(h):
    return (np.linalg.svd(h, compute_uv=False) > ZERO).sum(axis=-1)
