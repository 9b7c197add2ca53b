"""What-if scenarios, and the families of them that planners ask for most."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from feedertwin.errors import InputError, suggestion
from feedertwin.network.elements import Generator, Line
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network, Settings
from feedertwin.network.topology import Tree

_LEAST_PRIMARY_V = 577.0  # 1 kV between phases


@dataclass(frozen=True)
class Scenario:
    """A change to a feeder.

    `settings` has taps (steps from neutral) and statuses (1 closed, 0 open) by element. `load_scale` multiplies every
    load, and `scales` single loads or generators on top of that. `generators` are new ones, on buses that exist.
    """

    name: str
    settings: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    load_scale: float = field(default=1.0, kw_only=True)
    scales: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    generators: tuple[Generator, ...] = field(default=(), kw_only=True)


def switching_scenarios(feeder: Feeder, *, settings: Settings | None = None) -> list[Scenario]:
    """Close each open line; and if that makes a loop or joins two sources, also open each switch on the way."""
    network = Network(feeder)
    circuit = network.circuit(settings)
    scenarios, tree = [], circuit.tree
    fed = np.isin(tree.root, tree.root[network.nodes.bus[network.source_nodes]])
    for tie in feeder.lines:
        if circuit.closed[network.branch_index[tie.id]]:
            continue
        scenarios.append(Scenario(f"close {tie.id}", settings={tie.id: 1}))
        ends = network.nodes.buses([tie.bus1, tie.bus2])
        loop = _way_up(tree, int(ends[0])) ^ _way_up(tree, int(ends[1])) if fed[ends].all() else set()
        for switch in (network.branches[branch] for branch in sorted(loop)):
            if isinstance(switch, Line) and switch.is_switch:
                scenarios.append(Scenario(f"close {tie.id}, open {switch.id}", settings={tie.id: 1, switch.id: 0}))
    return scenarios


def _way_up(tree: Tree, bus: int) -> set[int]:
    branches = set()
    while tree.parent[bus] >= 0:
        branches.add(int(tree.branch[bus]))
        bus = int(tree.parent[bus])
    return branches


def generation_scenarios(
    feeder: Feeder, p_kw: float, *, buses: Iterable[str] | None = None, settings: Settings | None = None
) -> list[Scenario]:
    """A new generator at unity power factor, at each of `buses` in turn and on all of its phases.

    By default they are the supplied three-phase buses above 1 kV, or all supplied three-phase buses if there are none.
    """
    network = Network(feeder)
    circuit = network.circuit(settings)
    nodes, names = network.nodes, network.nodes.bus_names
    if buses is None:
        whole = np.bincount(nodes.bus, (nodes.number <= 3) & circuit.reach.fed, len(names)) == 3
        whole[nodes.bus[network.source_nodes]] = False
        primary = whole & (nodes.bus_base_v > _LEAST_PRIMARY_V)
        buses = [names[bus] for bus in np.flatnonzero(primary if primary.any() else whole)]
    scenarios = []
    for name in dict.fromkeys(bus.lower().removeprefix("bus.") for bus in buses):
        if name not in nodes.bus_index:
            raise InputError(f"bus {name} is not in the model{suggestion(name, names)}")
        first, last = nodes.bus_start[nodes.bus_index[name] : nodes.bus_index[name] + 2]
        numbers = nodes.number[first:last].tolist()
        phases = tuple(number for number in numbers if number <= 3)
        if not phases:
            raise InputError(f"bus {name} has no phase for a generator")
        across = len(phases) > 1 and 4 not in numbers and circuit.floating[first] >= 0
        unit = Generator(
            "new",
            bus=name,
            p_kw=p_kw,
            nodes=phases,
            connection="delta" if across else "wye",
            neutral=4 * (4 in numbers),
        )
        scenarios.append(Scenario(f"{p_kw:g} kW at {name}", generators=(unit,)))
    return scenarios
