"""Turns the engine's solved circuit into a Feeder, accounting for every element."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from feedertwin.errors import InputError, listing
from feedertwin.formats.opendss import branches, devices
from feedertwin.formats.opendss.active import Active, UnsupportedError
from feedertwin.formats.opendss.script import Script
from feedertwin.network.elements import Bus, Element
from feedertwin.network.feeder import Feeder

_READERS: dict[str, tuple[str, Callable[[Active], Element]]] = {
    "vsource": ("sources", branches.source),
    "line": ("lines", branches.line),
    "transformer": ("transformers", branches.transformer),
    "capacitor": ("capacitors", branches.capacitor),
    "reactor": ("reactors", branches.reactor),
    "load": ("loads", devices.load),
    "generator": ("generators", devices.generator),
    "pvsystem": ("generators", devices.inverter),
    "storage": ("generators", devices.inverter),
}
_SWITCHED = {"line", "transformer", "capacitor", "reactor"}
_CONTROLS = {
    *("regcontrol", "capcontrol", "swtcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher"),
    *("espvlcontrol", "fuse", "recloser", "relay"),
}
_INSTRUMENTS = {"monitor", "energymeter", "sensor"}
_POSITIVE_SEQUENCE = 1


def read_circuit(script: Script, *, skip_unsupported: bool) -> Feeder:
    circuit = script.engine.ActiveCircuit
    if circuit.Settings.CktModel == _POSITIVE_SEQUENCE:
        raise InputError("it is a positive-sequence model (CktModel=Positive), and a three-phase one is needed")
    script.send("set mode=snapshot maxiterations=200 maxcontroliter=200")
    script.send("solve")
    notes = script.notes
    if not circuit.Solution.Converged:
        notes.append("OpenDSS's own solution did not converge; taps and capacitors are where it stopped")
    buses = [_bus(circuit.Buses[i]) for i in range(circuit.NumBuses)]
    active = Active(script)
    states = _close_everything(active)

    groups: dict[str, list[Any]] = {group: [] for group, _ in _READERS.values()}
    passive: Counter[str] = Counter()
    unsupported, out_of_service = [], []
    for number, full_name in enumerate(circuit.AllElementNames):
        active.select(number, full_name)
        kind = active.kind
        active.in_service, active.open_ends = states.get(full_name, (True, []))
        if kind in _CONTROLS or kind in _INSTRUMENTS:
            passive[kind] += 1
        elif kind not in _SWITCHED and not active.connected:
            out_of_service.append(active.id)
        elif kind not in _READERS:
            unsupported.append(active.id)
        else:
            group, read = _READERS[kind]
            try:
                groups[group].append(read(active))
            except UnsupportedError as error:
                unsupported.append(f"{active.id} ({error})")

    if unsupported and not skip_unsupported:
        raise InputError(f"not supported: {listing(unsupported)}. Remove them, or import with --skip-unsupported")
    notes += [f"left out, not supported: {name}" for name in unsupported]
    if out_of_service:
        notes.append(f"left out, disabled or open: {', '.join(out_of_service)}")
    for what, kinds in (("controls frozen at one solution", _CONTROLS), ("instruments not imported", _INSTRUMENTS)):
        if counts := [f"{count} {kind}" for kind, count in passive.items() if kind in kinds]:
            notes.append(f"{what}: {', '.join(counts)}")
    return Feeder(
        name=circuit.Name,
        buses=tuple(buses),
        shapes=tuple(filter(None, active.shapes.values())),
        notes=tuple(dict.fromkeys(notes)),
        **{group: tuple(elements) for group, elements in groups.items()},  # type: ignore[arg-type]
    )


def _bus(bus: Any) -> Bus:
    x, y = (bus.x, bus.y) if bus.Coorddefined else (None, None)
    return Bus(bus.Name, base_kv_ln=bus.kVBase or None, x=x, y=y)


def _close_everything(active: Active) -> dict[str, tuple[bool, list[tuple[int, ...]]]]:
    """Note what is open or disabled, and then close it: only then does the engine compute its impedance."""
    states = {}
    for number, full_name in enumerate(active.circuit.AllElementNames):
        if full_name.partition(".")[0].lower() in _SWITCHED:
            active.select(number, full_name)
            enabled, open_ends = active.element.Enabled, active.open_conductors()
            if not enabled or any(open_ends):
                states[full_name] = enabled, open_ends
                active.element.Enabled = True
                for terminal, conductors in enumerate(open_ends, 1):
                    for conductor in conductors:
                        active.element.Close(terminal, conductor)
    if states:
        active.script.send("makebuslist")
        active.script.send("buildy")
        active.circuit.Solution.BuildYMatrix(2, True)
    return states
