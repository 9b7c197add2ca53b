"""Where a new meter can go. A site is one instrument: all the readings at one bus, or at one end of a branch."""

from collections.abc import Iterator, Sequence

import numpy as np

from feedertwin.errors import InputError
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter
from feedertwin.network.elements import Line
from feedertwin.network.nodes import phase_name, phase_pairs
from feedertwin.observability.metering import Metering

Site = tuple[Meter, ...]


def find_sites(metering: Metering, candidates: Sequence[Meter] | None, loads: bool) -> list[Site]:
    """Group the candidates by element and terminal, without the readings that the plan has already."""
    present = {_point(meter) for meter, on in zip(metering.plan.meters, metering.readings.present, strict=False) if on}
    ids = {meter.id.lower() for meter in metering.scan.meters}
    sites: dict[tuple[str, int], list[Meter]] = {}
    for meter in _usual(metering, loads) if candidates is None else candidates:
        if meter.kind in SETTING_KINDS:
            raise InputError(f"candidate {meter.id}: a {meter.kind} is not a reading whose gain can be predicted")
        if _point(meter) in present:
            continue
        if meter.id.lower() in ids:
            raise InputError(f"candidate {meter.id} has the id of another meter; give it one of its own")
        ids.add(meter.id.lower())
        sites.setdefault((meter.element, meter.terminal), []).append(meter)
    return [tuple(meters) for meters in sites.values()]


def _point(meter: Meter) -> tuple[str, str, str, int]:
    return meter.kind, meter.element, meter.phase or "abc", meter.terminal


def _usual(metering: Metering, loads: bool) -> Iterator[Meter]:
    """A voltmeter at every supplied bus, P and Q on every line that carries anything, and perhaps on every load.

    A section without ground is metered between phases, with total powers and the phases' currents.
    """
    network, circuit = metering.network, metering.circuit
    nodes, tree = network.nodes, circuit.tree
    supplied = np.flatnonzero(circuit.reach.fed & (nodes.number <= 3))
    phases: dict[int, list[str]] = {}
    for bus, number in zip(nodes.bus[supplied].tolist(), nodes.number[supplied].tolist(), strict=True):
        phases.setdefault(bus, []).append(phase_name(number))
    floats = set(nodes.bus[supplied[circuit.floating[supplied] >= 0]].tolist())
    neutrals = set(nodes.bus[nodes.number == 4].tolist())

    def meters(kinds: str, element: str, on: Sequence[str]) -> Iterator[Meter]:
        return (Meter(f"new:{kind}:{element}:{phase}", kind, element, phase) for kind in kinds for phase in on)

    for bus, own in phases.items():
        if bus in neutrals:
            own = [phase + "n" for phase in own]
        elif bus in floats:
            own = phase_pairs(own)
        yield from meters("v", f"bus.{nodes.bus_names[bus]}", own)

    idle = set(tree.branch[tree.sum_behind(network.device_bus) == 0].tolist())
    radial = circuit.closed[network.bus_edges[0]].sum() <= (tree.parent >= 0).sum()
    for branch, line in enumerate(network.branches):
        if isinstance(line, Line) and circuit.closed[branch] and not (radial and branch in idle):
            bus = nodes.bus_index[line.bus1.lower()]
            own = [phase for phase in dict.fromkeys(map(phase_name, line.nodes1)) if phase in phases.get(bus, ())]
            yield from meters("pq", line.id, ["abc"] if own and bus in floats else own)
            yield from meters("i", line.id, own if bus in floats else [])
    for device, load in enumerate(network.feeder.loads if loads else ()):
        own = [network.leg_phase(leg) for leg in network.legs.of(device)]
        if network.device_bus[device] in phases and all(
            phase.isalpha() and len(set(phase)) == len(phase) for phase in own
        ):
            yield from meters("pq", load.id, list(dict.fromkeys(own)))
