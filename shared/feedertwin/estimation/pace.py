"""The iteration's decisions: how far to step, and when to factor again."""

import math

from feedertwin.numerics.arrays import Floats

ROUGH_PU = 2e-3  # near enough for a start
_SLOW = 0.3  # the ratio of one step to the last, above which the factors are renewed
_FAR_PU = 0.05  # a step after which they are renewed in any case
_LONGEST_PU = 0.25
_RUNAWAY_STEPS = 5
_CURVED_AFTER, _FROZEN_AFTER = 2, 5  # iterations without progress
_FURTHEST = 8.0  # steps, when extrapolating


class Pace:
    def __init__(self, n_voltages: int, exact: bool, fresh: float, renew: bool) -> None:
        """If `exact`, the factors are renewed until they are from within `fresh` of the solution."""
        self.renew = renew
        self._n, self._exact, self._fresh = n_voltages, exact, fresh
        self._drift = self._last = self._least = math.inf  # drift is the way gone since the factors were made
        self._stalled = self._long_steps = 0
        self._previous: tuple[Floats, Floats] | None = None  # the last step from new factors, and what was taken

    @property
    def curved(self) -> bool:
        """Whether current meters get their second derivatives."""
        return self._stalled >= _CURVED_AFTER

    @property
    def frozen(self) -> bool:
        """Whether loads stay on the piece of their law that they are on."""
        return self._stalled >= _FROZEN_AFTER

    @property
    def factors_are_exact(self) -> bool:
        return self._drift <= self._fresh and not self.curved

    def runs_away(self, size: float) -> bool:
        self._long_steps += size > _LONGEST_PU
        return not math.isfinite(size) or self._long_steps > _RUNAWAY_STEPS

    def take(self, step: Floats, size: float, progress: float, final: bool) -> Floats:
        """What to add to the variables. `size` is the step's largest voltage, and `progress` what must reach zero."""
        slow = progress > _SLOW * self._last
        taken = step * (_LONGEST_PU / size) if size > _LONGEST_PU else step
        if self.renew and slow and size < ROUGH_PU and not final and self._previous is not None:
            taken = self._extrapolate(step, *self._previous)
        self._previous = (step, taken) if self.renew else None
        self._drift = size if self.renew else self._drift + size
        if progress > 0.7 * self._least:
            self._stalled += 1
        elif not self.curved:
            self._stalled = 0
        near = self._exact and size < 5 * self._fresh and self._drift > self._fresh
        self.renew = slow or size > _FAR_PU or near or taken is not step
        self._last, self._least = progress, min(self._least, progress)
        return taken

    def _extrapolate(self, step: Floats, earlier: Floats, taken: Floats) -> Floats:
        """Gauss-Newton creeps where a small current's meter bends J, so follow the secant through the last two steps.

        Steps that grow are leaving a saddle, to which the secant would lead back. They are lengthened instead.
        """
        now, change = step[: self._n], step[: self._n] - earlier[: self._n]
        if change @ taken[: self._n] >= 0:
            return 2 * (step + taken)
        share = max(float(change @ now) / float(change @ change), -_FURTHEST)
        return step - share * (taken + step - earlier)
