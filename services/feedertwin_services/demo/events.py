"""Things that go wrong on a feeder without anyone being told, each with the meters that can see it.

They are planned from the model alone, so they serve a user's feeder as well as ours.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from feedertwin.errors import SolveError
from feedertwin.estimation.telemetry import Meter
from feedertwin.network.elements import Generator, Line, Transformer
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network, tap_range, tap_step
from feedertwin.powerflow.solver import FlowSolver
from feedertwin.simulation.metering import Sites

_B = TypeVar("_B", Line, Transformer)
_PLANT_SHARE, _BEHIND_PLANT = 0.15, 0.02  # of the feeder's load
_BEHIND_CT, _BEHIND_OUTAGE = 0.4, 0.1
_SLIP_PU = 0.025
_WITNESSES = 4  # voltage meters behind a tap: one alone could as well be wrong itself
_MOST_SAG_PU = 0.08  # no operator would make a transfer that costs more
_TRIALS = 8


@dataclass(frozen=True)
class Event:
    """The estimator has found it when it has a finding of this `kind` for each of the `subjects`."""

    story: str
    kind: str
    subjects: tuple[str, ...]
    meters: tuple[Meter, ...]
    settings: Mapping[str, float] = field(default_factory=dict)
    generation: Mapping[str, float] = field(default_factory=dict)
    reversed: tuple[str, ...] = ()


def with_plant(feeder: Feeder) -> Feeder:
    """The feeder with one more generator, its last, which is declared off. Little load lies behind it."""
    planner = Planner(feeder)
    network, bus = planner.network, planner.main_with(_BEHIND_PLANT)
    if bus is None:
        return feeder
    taken = {unit.name.lower() for unit in feeder.generators}
    plant = Generator(
        next(name for k in range(1, len(taken) + 2) if (name := f"dg{k}") not in taken),
        bus=network.nodes.bus_names[bus],
        p_kw=0.0,
        rating_kva=float(f"{_PLANT_SHARE * planner.total_kw:.2g}"),
        connection="wye" if network.circuit().floating[network.nodes.bus_start[bus]] < 0 else "delta",
        v_min_pu=0.7,
        v_max_pu=1.3,
    )
    return replace(feeder, generators=(*feeder.generators, plant))


class Planner:
    """Each of the four events is None if the feeder has nothing for it to happen to."""

    def __init__(self, feeder: Feeder) -> None:
        self.network = Network(feeder)
        self._sites = Sites(self.network)
        self._tree, self._kw = self._sites.tree, self._sites.kw_behind
        self.total_kw = float(self._kw.max())
        self._fed = self._sites.circuit.reach.fed[self.network.nodes.bus_start[:-1]]

    def main_with(self, share: float) -> int | None:
        """The bus on a three-phase line of the main voltage that has most nearly this share of the load behind."""
        buses = np.array([bus for bus, line in self._feeding(Line) if {1, 2, 3} <= set(line.nodes1)], dtype=int)
        if not len(buses) or not self.total_kw:
            return None
        level = self.network.nodes.bus_base_v[buses].round()
        buses = buses[level == max(set(level.tolist()), key=lambda volts: (int((level == volts).sum()), volts))]
        return int(buses[np.abs(self._kw[buses] / self.total_kw - share).argmin()])

    def generator_start(self) -> Event | None:
        """Of the plant that `with_plant` added."""
        plant = next(reversed(self.network.feeder.generators), None)
        if plant is None or plant.p_kw or not plant.rating_kva or self.main_with(_BEHIND_PLANT) is None:
            return None
        bus, kw = self.network.nodes.bus_index[plant.bus.lower()], plant.rating_kva
        story = f"{plant.id} starts unannounced, at {kw:,g} kW"
        meters = (*self._flow_into(bus), *self._sites.voltage(bus))
        return Event(story, "generation_mismatch", (plant.id,), meters, generation={plant.id: kw})

    def reversed_ct(self) -> Event | None:
        """Everything that one phase's current goes into changes its sign. On three wires, those are the totals."""
        if (bus := self.main_with(_BEHIND_CT)) is None:
            return None
        meters = self._flow_into(bus)
        wrong = [meter for meter in meters if meter.kind in ("p", "q") and meter.phase == meters[0].phase]
        story = f"a current transformer on {wrong[0].element} is wired backwards"
        return Event(story, "bad_measurement", (wrong[0].id,), meters, reversed=tuple(meter.id for meter in wrong))

    def tap_slip(self) -> Event | None:
        """Of the regulator with the most load behind it, or else of the transformer, whose tap is then telemetered."""
        network, tree = self.network, self._tree
        units = [(bus, unit) for bus, unit in self._feeding(Transformer) if tap_step(unit)]
        if not units:
            return None
        bus, unit = max(units, key=lambda pair: (bool(pair[1].regulated_winding), self._kw[pair[0]]))
        told = network.model_setting(network.branch_index[unit.id])
        steps = max(round(_SLIP_PU / tap_step(unit)), 1)
        true = told - steps if told - steps >= tap_range(unit)[0] else min(told + steps, tap_range(unit)[1])
        behind = tree.order[tree.start[bus] : tree.end[bus]]
        witnesses = behind[np.argsort(-self._kw[behind], kind="stable")[:_WITNESSES]].tolist()
        meters = [meter for at in (int(tree.parent[bus]), *witnesses) for meter in self._sites.voltage(at)]
        meters.append(Meter(f"tap.{unit.name.lower()}", "tap", unit.id))
        story = f"{unit.id} slips from tap {told:g} to {true:g}, and its indicator stays"
        return Event(story, "wrong_tap", (unit.id,), tuple(meters), settings={unit.id: true})

    def switching(self) -> Event | None:
        """A transfer of load through a tie. Without a tie that can take it, a switch cuts some load off."""
        switches = {bus: line for bus, line in self._feeding(Line) if line.is_switch and self._kw[bus] > 0}
        for tie, near, bus in list(self._transfers(switches))[:_TRIALS]:
            settings = {tie.id: 1.0, switches[bus].id: 0.0}
            if self._is_sound(settings):
                meters = (*self._sites.flow(self.network.branch_index[tie.id], near), *self._flow_into(bus))
                story = f"a crew closes {tie.id} and opens {switches[bus].id}, and tells nobody"
                return Event(story, "wrong_status", tuple(settings), meters, settings=settings)
        spurs = [bus for bus in switches if self._kw[bus] < self.total_kw / 2]
        if not spurs:
            return None
        bus = min(spurs, key=lambda bus: abs(self._kw[bus] / self.total_kw - _BEHIND_OUTAGE))
        switch, meters = switches[bus].id, (*self._flow_into(bus), *self._sites.voltage(bus))
        return Event(f"{switch} opens, and nobody is told", "wrong_status", (switch,), meters, settings={switch: 0.0})

    def _transfers(self, switches: Mapping[int, Line]) -> Iterator[tuple[Line, int, int]]:
        """An open line, its first bus, and the bus behind a switch on its loop. The smallest transfers come first."""
        network, buses = self.network, sorted(switches, key=lambda bus: float(self._kw[bus]))
        for tie in network.feeder.lines:
            if not network.model_setting(network.branch_index[tie.id]):
                ends = network.nodes.buses([tie.bus1, tie.bus2])
                for bus in buses if self._fed[ends].all() else ():
                    if self._tree.is_behind(ends, bus).sum() == 1 and len(switches[bus].nodes1) == len(tie.nodes1):
                        yield tie, int(ends[0]), bus

    def _is_sound(self, settings: Mapping[str, float]) -> bool:
        try:
            before, after = (FlowSolver(self.network).solve(self.network.circuit(s)).state for s in ({}, settings))
        except SolveError:
            return False
        return bool(np.abs(before.voltages().v_pu - after.voltages().v_pu).max() < _MOST_SAG_PU)

    def _feeding(self, kind: type[_B]) -> list[tuple[int, _B]]:
        """The live buses that a branch of this kind feeds, with it."""
        pairs = ((bus, self.network.branches[at]) for bus, at in enumerate(self._tree.branch.tolist()) if at >= 0)
        return [(bus, branch) for bus, branch in pairs if isinstance(branch, kind) and self._fed[bus]]

    def _flow_into(self, bus: int) -> tuple[Meter, ...]:
        return tuple(self._sites.flow(int(self._tree.branch[bus]), int(self._tree.parent[bus])))
