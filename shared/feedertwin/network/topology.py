"""Which conductors a source reaches, which of them float, and what lies behind what."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedertwin.network.nodes import GROUND, PHASE_NUMBERS, NodeIndex
from feedertwin.network.series import SeriesGroup
from feedertwin.network.windings import CoreGroup
from feedertwin.numerics.arrays import Bools, Floats, Ints, ints
from feedertwin.numerics.ordering import depth_first


@dataclass(frozen=True, eq=False)
class Reach:
    """By node."""

    live: Bools  # joined to a source by any path, or a grounded wire beside such a one: its voltage is solved for
    wired: Bools  # live without counting paths through loads
    fed: Bools  # live without counting paths through a neutral


def find_reach(
    nodes: NodeIndex,
    series: list[tuple[SeriesGroup, Bools]],
    cores: list[tuple[CoreGroup, Bools]],
    leg_ends: Ints,
    sources: Ints,
) -> Reach:
    """`series` pairs a group with its closed conductors [G, n], and `cores` with its closed transformers [G]."""
    conductors = np.concatenate([group.ends[:, closed] for group, closed in series], axis=1)
    coils = [group.ends[closed].reshape(-1, group.ends.shape[2] * 2) for group, closed in cores]
    neutral = np.append(nodes.number == PHASE_NUMBERS["n"], True)

    def components(*extra: Ints, cut: Bools | None = None) -> Ints:
        def keep(ends: Ints) -> Ints:
            return ends if cut is None else np.where(cut[ends], GROUND, ends)

        edges = np.concatenate([*map(keep, (conductors, *extra)), *(_star(keep(core)) for core in coils)], axis=1)
        tails, heads = edges[:, (edges != GROUND).all(axis=0)]
        graph = coo_array((np.ones(len(tails), np.int8), (tails, heads)), shape=(len(nodes), len(nodes)))
        return ints(connected_components(graph, directed=False)[1])

    def reached(component: Ints) -> Bools:
        return np.isin(component, component[sources])

    wired = reached(components())
    if wired.all() and not neutral[:-1].any():
        return Reach(wired, wired, wired)
    component = components(leg_ends)
    live = reached(component)
    returns = _return_wires(series, component, live)
    return Reach(live | returns, wired | returns, reached(components(leg_ends, cut=neutral)))


def _star(cores: Ints) -> Ints:
    """Edges that join all the nodes in each row."""
    return np.stack([np.repeat(cores.max(axis=1, initial=GROUND), cores.shape[1]), cores.ravel()])


def _return_wires(series: list[tuple[SeriesGroup, Bools]], component: Ints, live: Bools) -> Bools:
    """Grounded wires that touch no source but run beside a live conductor, and so carry its return current."""
    grounded, beside = [], []
    for group, closed in series:
        either = group.ends.max(axis=0)
        real = closed & (either != GROUND)
        grounded.append(either[real & (group.ends.min(axis=0) == GROUND) & group.conducts_to_ground[:, None]])
        beside.append(either[real & (real & live[either]).any(axis=1, keepdims=True)])
    found = np.intersect1d(component[np.concatenate(grounded)], component[np.concatenate(beside)])
    return np.isin(component, found) & ~live


def find_floating(n_nodes: int, series: list[tuple[SeriesGroup, Bools]], cores: list[tuple[CoreGroup, Bools]]) -> Ints:
    """Number the sections that no wire or winding joins to the ground. Other nodes get -1."""
    edges = [group.ends[:, closed & group.conducts_to_ground[:, None]] for group, closed in series]
    for group, closed in cores:
        earthed = group.earthed[closed].ravel()
        edges += [group.ends[closed].reshape(-1, 2).T, np.stack([earthed, np.full_like(earthed, GROUND)])]
    tails, heads = np.concatenate(edges, axis=1) % (n_nodes + 1)
    graph = coo_array((np.ones(len(tails), bool), (tails, heads)), shape=(n_nodes + 1, n_nodes + 1))
    section = connected_components(graph, directed=False)[1]
    return ints(np.where(section == section[GROUND], -1, section)[:GROUND])


@dataclass(frozen=True, eq=False)
class Tree:
    """A spanning forest of the closed branches in node-depth order: all that lies behind a bus is one slice of it."""

    order: Ints
    start: Ints  # by bus, its place in the order
    end: Ints  # by bus, one past the last place behind it
    parent: Ints  # by bus, or -1
    branch: Ints  # by bus, a branch to its parent, or -1
    root: Ints  # by bus

    @classmethod
    def build(cls, n_buses: int, branch: Ints, tails: Ints, heads: Ints, roots: Ints) -> "Tree":
        order, parent = depth_first(n_buses, tails, heads, roots)
        start = np.argsort(order)
        size, above = [1] * (n_buses + 1), parent.tolist()
        for bus in order[::-1].tolist():
            size[above[bus]] += size[bus]
        feeding = np.full(n_buses, -1)
        for near, far in ((tails, heads), (heads, tails)):
            feeding[far[parent[far] == near]] = branch[parent[far] == near]
        root = order[np.maximum.accumulate(np.where(parent[order] < 0, np.arange(n_buses), 0))][start]
        return cls(order, start, start + ints(size[:-1]), parent, feeding, root)

    def sum_behind(self, buses: Ints, amounts: Floats | None = None) -> Floats:
        """By bus, the sum of the amounts (by default ones) that lie on it or behind it."""
        running = np.concatenate([[0.0], np.cumsum(np.bincount(self.start[buses], amounts, len(self.order)))])
        return np.asarray(running[self.end] - running[self.start])

    def far_end(self, branches: Ints, otherwise: Ints) -> Ints:
        """The bus that each branch feeds, or `otherwise` for one that is not in the tree."""
        known, fed = self._fed
        at = np.minimum(np.searchsorted(known, branches), len(known) - 1)
        return np.where((known[at] == branches) & (branches >= 0), fed[at], otherwise)

    @cached_property
    def _fed(self) -> tuple[Ints, Ints]:
        buses = np.argsort(self.branch)
        return self.branch[buses], buses

    def is_behind(self, buses: Ints, head: int | Ints) -> Bools:
        return (self.start[head] <= self.start[buses]) & (self.start[buses] < self.end[head])
