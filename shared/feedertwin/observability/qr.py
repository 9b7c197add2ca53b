"""A rank-revealing multifrontal QR factorisation, with the leaves of the network first.

Some columns are *optional*: each stands for a pseudo-measurement on offer, and to drop the column is to take the offer.
The factorisation keeps the optional columns greedily, in their order, so the ones that die are a smallest set to drop
and, of all such sets, the latest in that order. A front cannot always tell which of its optional columns will live. It
carries those towards the root, and they are never more than the columns on its border.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtrs

from feedertwin.numerics.arrays import Bools, Floats, Ints, owners
from feedertwin.numerics.sparse import Sparse
from feedertwin.observability.fronts import BORDER, CARRIED, DEAD, PIVOT, reduce_front, unreflect

# With rows scaled to 1, a column that stands out by less than TOLERANCE is dependent, and a null vector's entry under
# NOISE is zero. On large real feeders most rounding errors end near 1e-10, and most true entries begin near 1e-6.
TOLERANCE, NOISE = 1e-10, 2e-8
# The share of the best pivot under which a column loses its place in the order. Weak pivots compound from front to
# front, so only STEADY gives null vectors that can be trusted on a large feeder.
STEADY, FAITHFUL = 0.3, 1e-3
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, slots=True)
class _Front:
    rows: slice  # of the sorted matrix; the children's rows follow them
    children: list[tuple[int, int]]  # each one's number, and how many rows it sent
    columns: Ints
    reflections: Floats
    r: Floats  # the rows of R
    pivots: Ints  # among the columns
    # The dead columns were combinations of the carried ones: (carried, dead, coefficients).
    folded: tuple[Ints, Ints, Floats] | None


class SparseQR:
    def __init__(self, a: Sparse, turn: Ints, order: Floats, share: float = STEADY) -> None:
        """`turn` gives each column's front. A column is optional unless its `order` is NaN; the least stays first."""
        a, self._share = _equilibrate(a), share
        self.shape: tuple[int, int] = a.shape
        self._columns = np.argsort(turn, kind="stable")
        self._turn, self._order = turn[self._columns], order[self._columns]
        a = a[:, self._columns]
        a.sort_indices()
        self.empty: Bools = np.diff(a.indptr) == 0
        rows = np.flatnonzero(~self.empty)
        first = self._turn[a.indices[a.indptr[rows]]]
        self._rows = rows[np.argsort(first, kind="stable")]
        self._fronts: list[_Front] = []
        self._factor(a[self._rows], np.searchsorted(np.sort(first), np.arange(turn.max() + 2)).tolist())
        self.dead: Bools = np.ones(len(turn), dtype=bool)
        for front in self._fronts:
            self.dead[self._columns[front.columns[front.pivots]]] = False

    def _factor(self, a: Sparse, start: list[int]) -> None:
        entry_row, entry_start = owners(a.indptr), a.indptr[start].tolist()
        optional = ~np.isnan(self._order)
        own_fate = np.where(optional, CARRIED, PIVOT)
        position = np.argsort(np.argsort(np.where(optional, self._order, -np.inf), kind="stable"))
        local = np.zeros(a.shape[1], np.int64)
        waiting: dict[int, list[tuple[int, Ints, Floats]]] = {}
        for turn in range(len(start) - 1):
            sent, entries = waiting.pop(turn, []), slice(entry_start[turn], entry_start[turn + 1])
            height = start[turn + 1] - start[turn]
            if not height and not sent:
                continue
            columns = np.unique(np.concatenate([a.indices[entries], *(columns for _, columns, _ in sent)]))
            columns = columns[position[columns].argsort()]
            local[columns] = np.arange(len(columns))
            front = np.zeros((height + sum(len(block) for _, _, block in sent), len(columns)))
            front[entry_row[entries] - start[turn], local[a.indices[entries]]] = a.data[entries]
            for _, theirs, block in sent:
                front[height : height + len(block), local[theirs]] = block
                height += len(block)

            fate = np.where(self._turn[columns] > turn, BORDER, own_fate[columns])
            most = min(front.shape)
            reflections, pivots = np.zeros((most + 1, height)), np.zeros(most + 1, np.int64)
            done, led, end = reduce_front(front, fate, TOLERANCE, self._share, reflections, pivots)
            folded = None
            if led > done and (dead := fate == DEAD).any():
                carried, lead = pivots[done:led], front[done:led]
                folded = columns[carried], columns[dead], dtrtrs(lead[:, carried], lead[:, dead])[0]
            if end > done:
                border = fate == BORDER
                onward = border | (fate == CARRIED)
                parent = int(self._turn[columns[border].min()])
                waiting.setdefault(parent, []).append((len(self._fronts), columns[onward], front[done:end, onward]))
            rows, children = slice(start[turn], start[turn + 1]), [(child, len(block)) for child, _, block in sent]
            r = front[:done].copy()
            self._fronts.append(_Front(rows, children, columns, reflections[:end].copy(), r, pivots[:done], folded))

    def null_vectors(self, dead_values: Floats) -> Floats:
        """The solutions of A x = 0 that have these values [columns, k] on the dead columns."""
        x = (dead_values * self.dead[:, None])[self._columns]
        for front in reversed(self._fronts):
            if front.folded is not None:
                carried, dead, coefficients = front.folded
                x[carried] -= coefficients @ x[dead]
            if len(front.pivots):
                x[front.columns[front.pivots]] = -dtrtrs(front.r[:, front.pivots], front.r @ x[front.columns])[0]
        return x[np.argsort(self._columns)]

    def combinations(self, targets: Floats, n_null: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Combinations y of the rows, each scaled to a largest entry of 1.

        Returns the shortest y with Aᵀy = `targets` [columns, k], and `n_null` random y with Aᵀy = 0.
        """
        t, k = targets[self._columns], targets.shape[1]
        heads = []
        for front in self._fronts:
            head = t[front.columns[front.pivots]]
            if len(head):
                head = dtrtrs(front.r[:, front.pivots], head, trans=1)[0]
                t[front.columns] -= front.r.T @ head
            heads.append(head)
        out = np.hstack([np.zeros((self.shape[0], k)), rng.standard_normal((self.shape[0], n_null))])
        returned: dict[int, Floats] = {}
        for number in reversed(range(len(self._fronts))):
            front, head = self._fronts[number], heads[number]
            end, height = front.reflections.shape
            y = np.zeros((height, k + n_null))
            y[: len(head), :k] = head
            if end > len(head):
                y[len(head) : end] = returned.pop(number)
            y[end:, k:] = rng.standard_normal((height - end, n_null))
            unreflect(front.reflections, y)
            at = front.rows.stop - front.rows.start
            out[self._rows[front.rows]] = y[:at]
            for child, count in front.children:
                returned[child] = y[at : at + count]
                at += count
        return out[:, :k], out[:, k:]


def _equilibrate(a: Sparse) -> Sparse:
    """Scale each row to a largest entry of 1, and clear what is only rounding."""
    a = sparse.csr_array(a, copy=True)
    a.sum_duplicates()
    largest = abs(a).max(axis=1).toarray().ravel()[owners(a.indptr)]
    a.data = np.where((largest > 10 * TOLERANCE) & (abs(a.data) > _ROUNDING * largest), a.data, 0) / (largest + 1e-300)
    a.eliminate_zeros()
    return a
