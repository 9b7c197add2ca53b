"""Feeders whose true state is simulated, and which tell the platform only what their meters read."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from feedertwin.api.client import Client
from feedertwin.api.v1.topology_service_pb2 import FeederOptions
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import Scan
from feedertwin.network.feeder import Feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.demo import town
from feedertwin_services.demo.events import Event, Planner, with_plant

START = datetime(2026, 6, 16, 10, 0, tzinfo=UTC)  # a Tuesday
STEP = timedelta(minutes=1)
FIRST_EVENT, EVENT_GAP = 6, 8  # in scans
_TURN, _REST = 10, 4  # on a single feeder an event lasts this long, and its alarm then has time to clear
_PLANS: dict[str, Callable[[Planner], Event | None]] = {
    "three-phase line for a generator": Planner.generator_start,
    "three-phase line for a current transformer": Planner.reversed_ct,
    "tap": Planner.tap_slip,
    "switch with load behind it": Planner.switching,
}


@dataclass(frozen=True)
class Cue:
    """An event holds from scan `start` on: for good, or for one turn in every `period` scans."""

    event: Event
    start: int
    period: int | None = None

    def holds(self, scan: int) -> bool:
        return scan >= self.start and (self.period is None or (scan - self.start) % self.period < _TURN)


class SimulatedFeeder:
    def __init__(
        self, name: str, model: Feeder, cues: Sequence[Cue], seed: int, bills: tuple[Customers, Curves] | tuple[()] = ()
    ) -> None:
        self.id = f"demo-{re.sub('[^a-z0-9]+', '-', name.lower())[:50]}".strip("-")
        self.name, self.cues, self._bills = name, tuple(cues), bills
        # The simulated clock then reads the same in every curve, table and browser.
        self.model = replace(model, time_zone="UTC")
        self.demand = Demand(self.model, *bills)
        usual = meter_plan(self.demand.feeder, seed=seed, smart_share=min(0.1, 30 / max(len(model.loads), 1)))
        self.meters = tuple({m.id: m for m in (*usual, *(m for cue in cues for m in cue.event.meters))}.values())
        self._simulator = Simulator(
            self.demand.feeder,
            self.meters,
            seed=seed,
            load_sigma=0.1,
            common_sigma=0.04,
            source_sigma=0.002,
            memory=0.98,
        )
        self._is_tap = np.array([meter.kind == "tap" for meter in self.meters], dtype=bool)
        network = self._simulator.network
        self._taps = [network.model_setting(network.branch_index[m.element]) for m in self.meters if m.kind == "tap"]

    def scan(self, number: int) -> Scan:
        """The readings of the next scan, which is the `number`th since the start."""
        time, events = START + number * STEP, [cue.event for cue in self.cues if cue.holds(number)]
        settings = {element: value for event in events for element, value in event.settings.items()}
        generation = {element: kw for event in events for element, kw in event.generation.items()}
        mean = self.demand.forecast(self._simulator.network, time).mean
        true = self._simulator.draw(time, settings, generation, mean=mean).scan
        backwards = {meter for event in events for meter in event.reversed}
        values = true.values * [-1 if meter.id in backwards else 1 for meter in self.meters]
        values[self._is_tap] = self._taps
        return Scan(self.meters, values, true.sigmas, time)

    def install(self, client: Client) -> None:
        """Put the feeder on the platform, in the place of an earlier demo's."""
        earlier = next((summary for summary in client.fleet() if summary.feeder_id == self.id), None)
        if earlier is not None and not earlier.simulated:
            raise InputError(f"the platform has a real feeder {self.id}, which the demo will not replace")
        if earlier is not None:
            client.delete_feeder(self.id)
        client.create_feeder(self.id, self.model, display_name=self.name[:200], options=FeederOptions(simulated=True))
        client.upload_demand(self.id, *self._bills)
        client.set_points(self.id, self.meters)


def invented_utility(seed: int, size: int = town.SIZE) -> Iterator[SimulatedFeeder]:
    """The first four feeders have one event each, which lasts."""
    curves, plans = town.curves(), list(_PLANS.values())
    for number in range(size):
        name, model = town.district(number, seed)
        model = with_plant(model) if number == 0 else model
        event = plans[number](Planner(model)) if number < len(plans) else None
        cues = [Cue(event, FIRST_EVENT + number * EVENT_GAP)] if event else []
        yield SimulatedFeeder(name, model, cues, seed * town.SIZE + number, (town.customers(model), curves))


def own_feeder(model: Feeder, seed: int) -> tuple[SimulatedFeeder, list[str]]:
    """A user's feeder, on which the events take turns, and notes on what was added or left out."""
    planted = with_plant(model)
    planner = Planner(planted)
    if not planner.total_kw:
        raise InputError(f"{model.name} has no load that a source supplies, so there is nothing to simulate")
    planned = {lack: plan(planner) for lack, plan in _PLANS.items()}
    events, turn = [event for event in planned.values() if event], _TURN + _REST
    cues = [Cue(event, FIRST_EVENT + k * turn, len(events) * turn) for k, event in enumerate(events)]
    notes = [f"the model has no {lack}, so that event is left out" for lack, event in planned.items() if not event]
    if planted is not model:
        plant = planted.generators[-1]
        notes.insert(0, f"the demo's copy of the model has one more unit, {plant.id} on bus {plant.bus}, declared off")
    return SimulatedFeeder(model.name, planted, cues, seed), notes
