"""Numbering of repeated labels."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np

from feedertwin.numerics.arrays import Ints

_T = TypeVar("_T", bound=Hashable)


def factorise(labels: Sequence[_T]) -> tuple[list[_T], Ints]:
    """The distinct labels in order of first appearance, and the place of each given label among them."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return list(places), np.fromiter(map(places.__getitem__, labels), np.int64, len(labels))
