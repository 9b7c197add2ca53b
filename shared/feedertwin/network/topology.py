"""Which conductors a source reaches."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feedertwin.network.nodes import GROUND, PHASE_NUMBERS, NodeIndex
from feedertwin.network.series import SeriesGroup
from feedertwin.network.windings import CoreGroup
from feedertwin.numerics.arrays import Bools, Ints, ints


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
