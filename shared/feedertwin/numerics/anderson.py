"""Anderson's acceleration of a fixed-point iteration x ← g(x)."""

from collections import deque

import numpy as np

from feedertwin.numerics.arrays import Complexes, Floats

_DEPTH = 4


class Anderson:
    def __init__(self) -> None:
        self._history: deque[tuple[Complexes, Floats]] = deque(maxlen=_DEPTH + 1)

    def next(self, image: Complexes, error: Floats) -> Complexes:
        """The mix of the last few g(x) whose `error`, a linear measure of g(x) − x, is least."""
        if self._history and error @ error > 4 * self._history[-1][1] @ self._history[-1][1]:
            self._history.clear()  # the map is not the line that the history describes
        self._history.append((image, error))
        images, errors = (np.diff(part, axis=0).T for part in zip(*self._history, strict=True))
        return np.asarray(image - images @ np.linalg.lstsq(errors, error, rcond=1e-6)[0])
