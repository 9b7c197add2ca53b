"""The layout of the parameters θ ~ N(0, I), which move the legs' powers as s = s₀ + Lθ.

A *group* is a device or a source. One with k legs has 2k columns: k for P (or a source's magnitudes) and k for Q (or
its angles). Each *common factor* is a group of one column that moves many legs together. The synchrophasors' offset
comes last and moves no leg.
"""

from dataclasses import dataclass

import numpy as np

from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints, expand, index, ints, owners, pointers


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    legs: Ints


class Parameters:
    def __init__(self, network: Network, factors: list[Factor]) -> None:
        legs = network.legs
        self.network = network
        self.factors = factors
        self.n_units = len(network.devices) + len(network.feeder.sources)
        self.leg_start = np.concatenate([legs.start, legs.n_device_legs + pointers(np.bincount(legs.source))[1:]])
        self.leg_group = owners(self.leg_start)
        self.group_start = np.concatenate([2 * self.leg_start, 2 * len(legs.head) + 1 + np.arange(len(factors))])
        self.offset = int(self.group_start[-1])
        self.size = self.offset + 1

        # The entries of L: each group's dense k × k block for P, the same for Q, and then the factors.
        self._leg, partner = expand(self.leg_start, self.leg_group)
        self._entry_start = pointers(np.diff(self.leg_start) ** 2)
        group = self.leg_group[self._leg]
        first = self.leg_start[group]
        self._k, self._i, self._j = self.leg_start[group + 1] - first, self._leg - first, partner - first
        own = 2 * first + self._j
        shared = [np.full(len(factor.legs), self.group_start[self.n_units + f]) for f, factor in enumerate(factors)]
        self.leg: Index = index(np.concatenate([self._leg, self._leg, *(factor.legs for factor in factors)]))
        self.column: Index = index(np.concatenate([own, own + self._k, *shared]))

    def columns(self, group: int) -> slice:
        return slice(self.group_start[group], self.group_start[group + 1])

    def by_column(self, values: Floats) -> Floats:
        """Spread values [2, legs], for P and for Q, over the groups' columns."""
        out = np.zeros(self.size)
        own = np.arange(len(self.leg_group)) + self.leg_start[self.leg_group]
        out[own], out[own + np.diff(self.leg_start)[self.leg_group]] = values
        return out

    def loading(self, spread: Complexes, correlation: Floats, factors: list[Complexes]) -> Complexes:
        """The entries of L, given each leg's deviation [2, legs] and the correlation within its group [2, groups].

        Correlated legs get Helmert's basis: the first column moves all alike, and the others are contrasts.
        """
        k, i, j = self._k, self._i, self._j
        contrast = np.where(i < j, 1.0, np.where(i == j, -j, 0.0)) / np.sqrt(np.maximum(j * (j + 1), 1))
        rho = correlation[:, self.leg_group[self._leg]]
        mixed = np.where(j == 0, np.sqrt((1 + (k - 1) * rho) / k), contrast * np.sqrt(1 - rho))
        return np.concatenate([(spread[:, self._leg] * np.where(rho > 0, mixed, i == j)).ravel(), *factors])

    def block(self, loading: Complexes, group: int) -> tuple[Ints, Complexes]:
        """A group's legs, and its block of L."""
        if group >= self.n_units:
            entries = self.column == self.group_start[group]
            return ints(self.leg[entries]), loading[entries, None]
        legs = np.arange(self.leg_start[group], self.leg_start[group + 1])
        return legs, np.hstack([self.square(loading, group, part) for part in range(2)])

    def square(self, loading: Complexes, unit: int, part: int) -> Complexes:
        """The k × k half of a device's or source's block: for P if `part` is 0, and for Q if it is 1."""
        k, first = self.leg_start[unit + 1] - self.leg_start[unit], self._entry_start[unit] + part * len(self._leg)
        return loading[first : first + k * k].reshape(k, k)

    def name(self, group: int) -> str:
        network = self.network
        if group >= self.n_units:
            return self.factors[group - self.n_units].name
        n_devices = len(network.devices)
        return (network.devices[group] if group < n_devices else network.branches[group - n_devices]).id
