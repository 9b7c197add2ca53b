"""Ports of the branches that are a series impedance: lines, reactors, capacitors and sources.

Most enter as an admittance. Switches, open lines, sources and near-zero impedances instead get their current c as an
unknown, with the equation v₁ − v₂ − Z c = 0 (or c = 0 when open). That is exact for Z = 0, and keeps admittances of
1e10 pu, and their rounding errors, out of the matrix and out of the meters on such branches.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from feedertwin.network.elements import Capacitor, Line, Reactor, Source
from feedertwin.network.nodes import GROUND, NodeIndex
from feedertwin.network.ports import PortsBuilder
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, ints

Series = Line | Reactor | Capacitor | Source

# Both are in per unit of 1 MVA, whatever the power base.
_STIFF_PU = 1e-6
_LEAST_PU = 1e-10  # shares the current in a loop of perfect conductors


@dataclass(frozen=True, eq=False)
class SeriesGroup:
    """G branches of n conductors each, which enter the equations in the same way."""

    branch: Ints  # [G]
    ends: Ints  # [2, G, n] nodes
    open_ends: Bools  # [2, G, n] as the model has them
    keeps_charging: Bools  # [G] whether charging stays when one end opens
    conducts_to_ground: Bools  # [G]
    z: Complexes  # [G, n, n]
    y: Complexes | None  # its inverse, in admittance form
    half_charging: Complexes  # [G, n, n]
    currents: Ints | None  # [G, n] unknowns, in impedance form
    series_at: Ints
    link_at: Ints | None
    charging_at: Ints | None

    def closed_ends(self, closed: Bools, commanded: Bools) -> Bools:
        """[2, G, n]. A command to close a branch overrides the conductors that the model has open."""
        return closed[self.branch, None] & (~self.open_ends | commanded[self.branch, None])

    def fill(self, y: Complexes, closed_ends: Bools, live: Bools) -> None:
        """Write the group's entries of Y."""
        n = self.z.shape[-1]
        attached = closed_ends & np.append(live, True)[self.ends]
        through = attached[0] & attached[1]
        pairs = through[:, :, None] & through[:, None, :]
        if self.y is None:
            y[self.series_at] = -np.where(pairs, self.z, np.eye(n))
            y[self.link_at] = through
        else:
            # An open conductor carries no current, so it leaves Z before the inversion, not Y after it.
            y[self.series_at] = self.y * pairs
            partly = np.flatnonzero(through.any(axis=1) & ~through.all(axis=1))
            reduced = np.where(pairs[partly], self.z[partly], np.eye(n))
            y[self.series_at[partly]] = np.linalg.inv(reduced) * pairs[partly]
        if self.charging_at is not None:
            share = np.sqrt(attached * np.where(through, 1.0, 2.0 * self.keeps_charging[:, None]))
            y[self.charging_at] = self.half_charging * share[..., :, None] * share[..., None, :]


def series_groups(
    branches: list[tuple[int, Series]], nodes: NodeIndex, base_va: float, builder: PortsBuilder, all_currents: bool
) -> Iterator[SeriesGroup]:
    """Declare the ports of these (number, element) pairs. Current unknowns are numbered after the nodes."""
    by_size: dict[int, list[tuple[int, Series]]] = {}
    for number, element in branches:
        size = len(element.nodes if isinstance(element, Source) else element.nodes1)
        by_size.setdefault(size, []).append((number, element))
    n_unknowns = len(nodes)
    for n, members in by_size.items():
        numbers, elements = ints([number for number, _ in members]), [element for _, element in members]
        ends, bases, far_terminal = _ends(elements, nodes)
        ohm, siemens = _parameters(elements, n)
        per_mva = ohm * (1e6 / bases[0] ** 2)[:, None, None]
        least = np.linalg.svd(per_mva, compute_uv=False)[:, -1]
        per_mva += np.eye(n) * (least < _LEAST_PU)[:, None, None] * _LEAST_PU
        switch = np.array([isinstance(e, Line) and e.is_switch for e in elements])
        open_ends = _open_ends(elements, n)
        operated = np.array([isinstance(e, Source) or (isinstance(e, Line) and not e.closed) for e in elements])
        stiff = (least < _STIFF_PU) | switch | operated | open_ends.all(axis=2).any(axis=0) | all_currents
        z = per_mva * base_va / 1e6
        charging = 0.5j * siemens * (bases[0] ** 2 / base_va)[:, None, None]
        charged = siemens.any(axis=(1, 2))
        grounding = np.array([not (isinstance(e, Capacitor) and e.bus2 is None) for e in elements])

        for is_stiff, is_charged in ((False, False), (False, True), (True, False), (True, True)):
            pick = np.flatnonzero((stiff == is_stiff) & (charged == is_charged))
            if not len(pick):
                continue
            branch, at = numbers[pick, None], ends[:, pick]
            scale = (bases[:, pick] / bases[0, pick])[..., None]
            terminal = np.stack([np.ones(len(pick), np.int64), far_terminal[pick]])[..., None]
            across = builder.new(len(pick), n)
            builder.connect(across, at, scale * np.array([1.0, -1.0])[:, None, None], branch, terminal)
            currents = link_at = charging_at = None
            if is_stiff:
                currents = n_unknowns + np.arange(across.size).reshape(across.shape)
                n_unknowns += across.size
                along = builder.new(len(pick), n)
                builder.connect(along, currents, 1.0, branch, 0)
                link_at = builder.couple(np.stack([across, along]), np.stack([along, across]))
            series_at = builder.couple_all(along if is_stiff else across)
            if is_charged:
                shunt = builder.new(2, len(pick), n)
                builder.connect(shunt, at, scale, branch, terminal)
                charging_at = builder.couple_all(shunt)
            yield SeriesGroup(
                branch=numbers[pick],
                ends=at,
                open_ends=open_ends[:, pick],
                keeps_charging=~switch[pick],
                conducts_to_ground=grounding[pick],
                z=z[pick],
                y=None if is_stiff else np.linalg.inv(z[pick]),
                half_charging=charging[pick],
                currents=currents,
                series_at=series_at,
                link_at=link_at,
                charging_at=charging_at,
            )


def _ends(elements: list[Series], nodes: NodeIndex) -> tuple[Ints, Floats, Ints]:
    """Nodes [2, G, n], voltage bases [2, G], and the far end's terminal, which on a shunt is terminal 1 too."""
    names: list[tuple[str, str | None]] = []
    numbers = []
    for e in elements:
        names.append((e.bus, None) if isinstance(e, Source) else (e.bus1, e.bus2))
        numbers.append((e.nodes, (e.neutral,) * len(e.nodes)) if isinstance(e, Source) else (e.nodes1, e.nodes2))
    buses = np.stack([nodes.buses([near for near, _ in names]), nodes.buses([far or near for near, far in names])])
    found = nodes.find(buses[..., None], ints(numbers).swapaxes(0, 1))
    assert GROUND == -1  # `fill` looks the ground up as the last entry
    return found, nodes.bus_base_v[buses], ints([2 if far else 1 for _, far in names])


def _parameters(elements: list[Series], n: int) -> tuple[Complexes, Floats]:
    """Series ohms and charging siemens, [G, n, n]."""
    r, x, b = np.zeros((3, len(elements), n, n))
    for g, e in enumerate(elements):
        if isinstance(e, Capacitor):
            r[g], x[g] = e.r_ohm * np.eye(n), -1e3 * n * e.unit_kv**2 / e.q_kvar * np.eye(n)
        else:
            r[g], x[g] = e.r_ohm, e.x_ohm
        if isinstance(e, Line):
            b[g] = e.b_us
    z = r + 1j * x
    return (z + z.swapaxes(1, 2)) / 2, (b + b.swapaxes(1, 2)) * 0.5e-6


def _open_ends(elements: list[Series], n: int) -> Bools:
    found = np.zeros((2, len(elements), n), dtype=bool)
    for g, e in enumerate(elements):
        if isinstance(e, Line) and (e.open1 or e.open2):
            found[0, g, ints(e.open1) - 1] = found[1, g, ints(e.open2) - 1] = True
    return found
