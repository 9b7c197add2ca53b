"""Finds the rows of a thin random matrix that are equal, or parallel, up to rounding."""

from bisect import bisect_left, bisect_right

import numpy as np

from feedertwin.numerics.arrays import Floats, Ints, ints


def equal_rows(rows: Floats, slack: Floats) -> Ints:
    """For each row, the row that leads its class. A row joins a leader within its own `slack`; the surest rows lead."""
    leader = list(range(len(rows)))
    keys: list[float] = []
    leaders: list[int] = []
    first, reach = rows[:, 0].tolist(), slack.tolist()
    for row in np.argsort(slack, kind="stable").tolist():
        near = leaders[bisect_left(keys, first[row] - reach[row]) : bisect_right(keys, first[row] + reach[row])]
        gaps = np.abs(rows[near] - rows[row]).max(axis=1) if near else None
        if gaps is not None and gaps.min() <= reach[row]:
            leader[row] = near[gaps.argmin()]
        else:
            at = bisect_left(keys, first[row])
            keys.insert(at, first[row])
            leaders.insert(at, row)
    return ints(leader)


def parallel_rows(rows: Floats, noise: float) -> Ints:
    """The same for rows that are multiples of each other. None may be zero."""
    length = np.linalg.norm(rows, axis=1)
    return equal_rows(rows * (np.where(rows[:, 0] < 0, -1.0, 1.0) / length)[:, None], noise / length)
