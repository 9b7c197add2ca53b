"""Tests of regulators' taps and capacitors' states.

Moving a setting by δ adds δ·d to the equations, so J becomes J − 2δ·dᵀλ + δ²·dᵀWd. That picks the candidates; a real
solution with the new setting then decides.
"""

import numpy as np

from feedertwin.diagnosis.causes import COUNTS_AS, SETTING, Cause, Move, Prices
from feedertwin.estimation.tableau import Tableau
from feedertwin.estimation.uncertainty import Posterior
from feedertwin.network.elements import Capacitor, Transformer
from feedertwin.network.network import Circuit, tap_range, tap_step
from feedertwin.numerics.arrays import Complexes, Floats, expand, index, ints, row_pointers, sum_by
from feedertwin.numerics.cliques import Cliques


class Adjustables:
    """Regulators, transformers whose tap has been told, and shunt capacitors."""

    def __init__(self, tableau: Tableau, told: frozenset[str]) -> None:
        network, ports, probes = tableau.network, tableau.network.ports, tableau.plan.probes
        self.tableau, self.told = tableau, told
        found = [
            (i, b)
            for i, b in enumerate(network.branches)
            if (isinstance(b, Transformer) and (b.regulated_winding or b.id in told) and tap_step(b))
            or (isinstance(b, Capacitor) and b.bus2 is None)
        ]
        self.branches = ints([i for i, _ in found])
        self._is_tap = np.array([isinstance(b, Transformer) for _, b in found], dtype=bool)
        self._range = np.array([tap_range(b) if isinstance(b, Transformer) else (0, 1) for _, b in found]).reshape(
            -1, 2
        )
        self._step = np.zeros(len(network.taps) + 1)
        for i, branch in found:
            if isinstance(branch, Transformer):
                self._step[network.first_tap[i] + branch._tapped] = tap_step(branch)
        self.weight = float(np.where(self._is_tap, COUNTS_AS["tap"], COUNTS_AS["capacitor"]).sum())

        owner, slots = expand(network.slot_start, self.branches)
        self._entry_slot, self._entries = expand(ports.f_start, slots)
        self._entry_is_tap = self._is_tap[owner[self._entry_slot]]
        self._products = np.flatnonzero(np.isin(ports.f_place, self._entries))
        self._n_slots = len(slots)
        self._terms = np.flatnonzero(np.isin(probes.term_slot, slots))
        self._term_slot = np.searchsorted(slots, probes.term_slot[self._terms])
        kirchhoff = tableau.n_w + (2 * ports.slot_unknown[slots, None] + np.arange(2)).ravel()
        vector = np.concatenate([np.repeat(owner, 2), owner[self._term_slot]])
        self._order = np.argsort(vector, kind="stable")
        self._vector = vector[self._order]
        self._rows = np.concatenate([kirchhoff, tableau.first_meter + probes.term_row[self._terms]])[self._order]
        anchored = np.repeat(tableau.floating.is_anchor[ports.slot_unknown[slots]], 2)
        self._in_inverse = ~np.append(anchored, np.zeros(len(self._terms), dtype=bool))[self._order]
        self._cliques = Cliques.build(tableau.structure, self._vector, self._rows, len(found))
        self._layout = index(np.arange(len(found))), index(row_pointers(self._vector, len(found))), self._cliques.local

        y = np.zeros(len(ports.y_column), complex)
        for group in network.series:
            group.fill(y, np.ones(group.ends.shape, dtype=bool), np.ones(len(network.nodes), dtype=bool))
        self._closed_y = y[ports.y_order][ports.f_middle[self._products]]
        self._kept: tuple[Circuit, Complexes, Floats] | None = None

    def _slopes(self, circuit: Circuit) -> tuple[Complexes, Floats]:
        """∂F by one step of each tap and by closing each capacitor, and the present settings."""
        if self._kept is None or self._kept[0] is not circuit:
            ports, products = circuit.network.ports, self._products
            left, right = ports.f_left[products], ports.f_right[products]
            rate = -self._step / np.append(circuit.taps, 1.0)
            entry = np.searchsorted(self._entries, ports.f_place[products])
            by_tap = (rate[ports.b_tap[left]] + rate[ports.b_tap[right]]) * circuit.y[ports.f_middle[products]]
            change = circuit.b[left] * circuit.b[right] * np.where(self._entry_is_tap[entry], by_tap, self._closed_y)
            now = [circuit.setting(i) for i in self.branches]
            self._kept = circuit, sum_by(entry, change, len(self._entries)), np.array(now, dtype=float)
        return self._kept[1:]

    def moves(self, posterior: Posterior, prices: Prices) -> list[Move]:
        if not len(self.branches):
            return []
        point, state = posterior.solution.point, posterior.solution.state
        slopes, now = self._slopes(state.circuit)
        x = state.x[self.tableau.network.ports.f_column[self._entries]]
        current = sum_by(self._entry_slot, slopes * x, self._n_slots)
        on_meters = (point.gradient[2 * self._terms + 1] * current[self._term_slot]).real
        d = np.concatenate([current.view(np.float64), on_meters])[self._order]
        t = sum_by(self._vector, d * point.z[self._rows], len(now))
        spread = np.maximum(self._cliques.forms(*self._layout, d * self._in_inverse, posterior.inverse), 1e-12)
        best = np.minimum(np.maximum(np.rint(now + t / spread), self._range[:, 0]), self._range[:, 1])
        gain = (best - now) * (2 * t - (best - now) * spread)
        causes = {k: Cause(SETTING, int(self.branches[k]), float(best[k]) + 0.0) for k in (gain > 0.5).nonzero()[0]}
        return [Move((cause,), float(gain[k]), (prices.of(),)) for k, cause in causes.items()]
