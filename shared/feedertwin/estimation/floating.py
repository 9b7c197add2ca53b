"""Keeps the tableau well scaled where a section has no ground.

Such a section hangs on shunts of a part per million, so the multipliers of its Kirchhoff equations share one part that
is a million times the rest, and its variance drowns theirs. One equation of each section, its *anchor*, is therefore
replaced by the scaled sum of them all. The solution is the same; the other multipliers become relative to the anchor.
"""

import numpy as np

from feedertwin.network.network import Circuit
from feedertwin.numerics.arrays import Complexes, Floats, Ints, ints, sum_by


class FloatingSections:
    def __init__(self, circuit: Circuit) -> None:
        network = circuit.network
        self._members = np.flatnonzero(circuit.floating >= 0)
        self._section = ints(np.unique(circuit.floating[self._members], return_inverse=True)[1])
        latest = np.argsort(network.unknown_rank[self._members], kind="stable")
        self.anchors = np.zeros(self._section.max(initial=-1) + 1, np.int64)
        self.anchors[self._section[latest]] = self._members[latest]
        self._of_unknown = np.full(network.size, -1)
        self._of_unknown[self._members] = self._section
        self.is_anchor = np.isin(np.arange(network.size), self.anchors)

        inside = (self._of_unknown >= 0).astype(complex)
        legs, grounded = network.legs, network.legs.tail < 0
        leak = np.abs(circuit.multiply(inside)) + sum_by(legs.head, np.abs(legs.power) * grounded, network.size)
        self._scale = 1 / np.clip(sum_by(self._section, leak[self._members], len(self.anchors)), 1e-14, 1.0)

    def serves(self, circuit: Circuit) -> bool:
        """Whether each of the circuit's ungrounded sections lies within one of these, around its anchor."""
        floating = np.flatnonzero(circuit.floating >= 0)
        section = self._of_unknown[floating]
        return bool(
            (section >= 0).all() and (circuit.floating[self.anchors[section]] == circuit.floating[floating]).all()
        )

    def summed(self, rows: Ints) -> tuple[Ints, Ints, Floats]:
        """For entries on these real rows of g: which of them join a sum, on what row, and by what factor."""
        entries = np.flatnonzero(self._of_unknown[rows // 2] >= 0)
        section = self._of_unknown[rows[entries] // 2]
        return entries, 2 * self.anchors[section] + rows[entries] % 2, self._scale[section]

    def sum_rows(self, right: Complexes) -> None:
        right[self.anchors] = self._scale * sum_by(self._section, right[self._members], len(self.anchors))

    def restore(self, multipliers: Complexes) -> None:
        shared = self._scale * multipliers[self.anchors]
        multipliers[self.anchors] = 0.0
        multipliers[self._members] += shared[self._section]

    def relative(self, multipliers: Complexes, unknowns: Ints) -> Complexes:
        """The multipliers of these equations as the inverse has them."""
        shared = np.append(multipliers[self.anchors], 0.0)
        return np.asarray(multipliers[unknowns] - shared[self._of_unknown[unknowns]])
