"""The linear network in factored form: M = Bᵀ Y B.

B is real and takes the unknowns x to *port* voltages: across a conductor, or between two windings. Y is complex and
block diagonal. A tap changes only B and a switch only Y, so the pattern of M holds for every state of the feeder.
Evaluating Bᵀ(Y(Bx)) in that order also lets no rounding error leak to the ground, which an ungrounded section, held
only by shunts of a part per million, would turn into volts.

Each entry of B belongs to a *slot*: one conductor at one terminal of a branch. Terminal 0 marks a current unknown.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from feedertwin.network.nodes import GROUND
from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints, Values, expand, index, ints, merge, row_pointers

NO_TAP = -1


@dataclass(frozen=True, eq=False)
class Ports:
    b_start: Index
    b_column: Index
    b_value: Floats  # at a tap of 1
    b_tap: Ints  # the winding whose tap divides the entry
    b_slot: Index
    b_port: Index
    y_start: Index
    y_column: Index
    y_order: Ints  # from the order in which blocks were declared to compressed rows

    slot_branch: Ints
    slot_terminal: Ints
    slot_unknown: Ints

    # F takes x to the current into each slot. Its entry f_place[t] gains B[f_left[t]] Y[f_middle[t]] B[f_right[t]].
    f_start: Ints
    f_column: Ints
    f_left: Index
    f_middle: Index
    f_right: Index
    f_place: Index

    def flows(self, b: Floats, y: Complexes) -> Complexes:
        """The entries of F."""
        product = b[self.f_left] * b[self.f_right] * y[self.f_middle]
        n = len(self.f_column)
        return np.bincount(self.f_place, product.real, n) + 1j * np.bincount(self.f_place, product.imag, n)


class PortsBuilder:
    """Collects ports for whole groups of alike branches at once."""

    def __init__(self) -> None:
        self._n_ports = 0
        self._n_y = 0
        self._b: list[list[Values]] = []
        self._y: list[list[Values]] = []

    def new(self, *shape: int) -> Ints:
        count = int(np.prod(shape))
        self._n_ports += count
        return np.arange(self._n_ports - count, self._n_ports).reshape(shape)

    def connect(
        self, port: Ints, unknown: Ints, value: ArrayLike, branch: Ints, terminal: ArrayLike, tap: ArrayLike = NO_TAP
    ) -> None:
        """Add entries of B, broadcast together. Those on the ground are dropped."""
        columns = np.broadcast_arrays(port, unknown, np.asarray(value, dtype=float), branch, terminal, tap)
        keep = columns[1] != GROUND
        self._b.append([column[keep] for column in columns])

    def couple(self, rows: Ints, columns: Ints) -> Ints:
        """Declare entries of Y, broadcast together. Returns where their values go."""
        rows, columns = np.broadcast_arrays(rows, columns)
        self._y.append([rows.ravel(), columns.ravel()])
        self._n_y += rows.size
        return np.arange(self._n_y - rows.size, self._n_y).reshape(rows.shape)

    def couple_all(self, ports: Ints) -> Ints:
        """Declare a dense block among the ports along the last axis."""
        return self.couple(ports[..., :, None], ports[..., None, :])

    def build(self) -> Ports:
        columns = [np.concatenate(parts) for parts in zip(*self._b, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        port, unknown, value, branch, terminal, tap = (column[order] for column in columns)
        b_start = row_pointers(port, self._n_ports)
        y_row, y_column = (np.concatenate(parts) for parts in zip(*self._y, strict=True))
        y_order = np.argsort(y_row, kind="stable")
        y_start, y_column = row_pointers(y_row, self._n_ports), y_column[y_order]

        ends, slot_unknown, slot = merge(branch * 256 + terminal, unknown)
        left, middle = expand(y_start, port)
        pair, right = expand(b_start, y_column[middle])
        f_slot, f_column, f_place = merge(slot[left[pair]], unknown[right])
        return Ports(
            *(index(b_start), index(unknown), value, ints(tap), index(slot), index(port)),
            *(index(y_start), index(y_column), y_order),
            *(ends // 256, ends % 256, slot_unknown),
            *(row_pointers(f_slot, len(ends)), f_column),
            *(index(left[pair]), index(middle[pair]), index(right), index(f_place)),
        )
