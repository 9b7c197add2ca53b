"""Invented daily curves for classes of customers."""

from typing import NamedTuple

import numpy as np

from feedertwin.demand.calendar import DAYS_IN_WEEK
from feedertwin.numerics.arrays import Floats, Values


class Habit(NamedTuple):
    base: float
    humps: tuple[tuple[float, float, float], ...]  # hour, width, height
    weekend: tuple[float, float]  # the level on Saturday and on Sunday

    def week(self, hours: Values) -> Floats:
        """[day type, slot], with a weekly mean of 1."""
        day = self.base + sum(height * np.exp(-0.5 * ((hours - at) / wide) ** 2) for at, wide, height in self.humps)
        week = np.outer((1.0, *self.weekend), day)
        return np.asarray(week / np.average(week.mean(axis=1), weights=DAYS_IN_WEEK))
