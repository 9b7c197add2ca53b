"""The things that may be wrong, and the price in J that each must pay to be believed."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from scipy.special import chdtrc, chdtri, chndtrinc

METER, PRIOR, SETTING = range(3)

# Two explanations whose costs differ by less than this are not told apart: their likelihoods are within 20 to 1.
TIE = 6.0

# How much readier than an ordinary meter's test each kind is to fire.
CUSTOMER_METER, GENERATOR, SWITCH = 0.05, 3.0, 3.0
# How many ordinary meters each test counts as, for the false alarms that it raises. These were measured on clean scans.
# Noise seldom fits a whole step of a tap or a whole capacitor. A meter that only priors check loses ties to a load, and
# a customer's own meter nearly always does. Switches are tried only after another test has fired.
COUNTS_AS = {"customer": 0.02, "weak": 0.6, "generator": 2.0, "tap": 0.4, "capacitor": 0.1}
_CHI_SQUARE_SHARE = 0.1  # most scans that fail this test fail another too, so it is not taken from theirs
_REMEMBERED = 16_384  # a feeder asks for the same few thresholds scan after scan
_POWER = 0.9  # the probability with which an error must be found to count as detectable


class Cause(NamedTuple):
    """A meter's row, a group of parameters, or a branch with the setting that it really has."""

    kind: int
    at: int
    value: float = 0.0


Hypothesis = frozenset[Cause]


@dataclass(frozen=True, slots=True)
class Move:
    """Causes to add together, and how much of J they are expected to explain."""

    causes: tuple[Cause, ...]
    gain: float
    prices: tuple[float, ...]

    @property
    def score(self) -> float:
        return self.gain - sum(self.prices)


class Prices:
    """Chi-square thresholds that share one false-alarm rate among all the tests of a scan (Šidák)."""

    def __init__(self, false_alarm_rate: float, total_weight: float) -> None:
        budget = -math.log1p(-false_alarm_rate)
        self._whole = _CHI_SQUARE_SHARE * budget
        self._each = budget / max(total_weight, 1.0)

    def of(self, dof: float = 1.0, weight: float = 1.0) -> float:
        return _threshold(max(dof, 1.0), min(self._each * weight, 0.5))

    @property
    def of_meters(self) -> tuple[float, float]:
        """A customer's own meter, and any other."""
        return self.of(weight=CUSTOMER_METER), self.of()

    def unforeseen(self, dof: float, discount: float = TIE) -> float:
        """For a load that departs from its forecast. That is far more common than a fault, so it wins a tie."""
        return max(self.of(dof) - discount, max(dof, 1.0) + 3.0)

    def objective_limit(self, dof: int) -> float:
        return _threshold(max(dof, 1), self._whole)

    def fits(self, objective: float, dof: int) -> bool:
        return bool(chdtrc(max(dof, 1), max(objective, 0.0)) >= self._whole)


@lru_cache(_REMEMBERED)
def _threshold(dof: float, probability: float) -> float:
    return float(chdtri(dof, probability))


@lru_cache(_REMEMBERED)
def detectable(price: float, dof: float = 1.0) -> float:
    """The size of an error, in sigmas of its own test, that passes this price nine times in ten."""
    return math.sqrt(chndtrinc(price, max(dof, 1.0), 1 - _POWER))
