"""What the page needs of a model: buses with places, the branches between them, and what stands on them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from feedertwin.api import enums
from feedertwin.api.v1.model_pb2 import GeneratorKind, Line, Model
from feedertwin_services.console.layout import lay_out
from feedertwin_services.console.plain import Plain

_GRID = 100_000  # steps across the map
_KINDS = enums.words(GeneratorKind.DESCRIPTOR)


class _Branch(NamedTuple):
    element: str
    kind: str  # line, switch, regulator, transformer, capacitor or reactor
    bus1: str
    bus2: str  # a shunt's is its first
    closed: bool
    length: float = 0.0


def diagram(model: Model) -> Plain:
    """Tables of columns, in which a bus is its row in `buses`. Names are in lower case, as in results."""
    # Many models give their lines impedances but no lengths.
    in_km = 2 * sum(line.length_km > 0 for line in model.lines) >= sum(not line.is_switch for line in model.lines)
    branches = list(_branches(model, in_km))
    devices = [(f"load.{load.name}", load.bus) for load in model.loads]
    devices += [(f"{_KINDS.get(unit.kind, 'generator')}.{unit.name}", unit.bus) for unit in model.generators]
    devices += [(f"vsource.{source.name}", source.bus) for source in model.sources]
    ends = (bus for branch in branches for bus in (branch.bus1, branch.bus2))
    names = list(dict.fromkeys(bus.lower() for bus in (*ends, *(bus for _, bus in devices))))
    index = {name: row for row, name in enumerate(names)}
    pairs = [(index[branch.bus1.lower()], index[branch.bus2.lower()]) for branch in branches]
    sources = [index[source.bus.lower()] for source in model.sources]
    given = {bus.name.lower(): complex(bus.x, bus.y) for bus in model.buses if bus.HasField("x") and bus.HasField("y")}
    closed = [pair for pair, branch in zip(pairs, branches, strict=True) if branch.closed]
    places, geographic = lay_out([given.get(name) for name in names], closed, sources)
    return {
        "geographic": geographic,
        "length_unit": "km" if in_km else "Ω",
        "time_zone": model.time_zone or None,
        "sources": sources,
        "buses": {"name": names, **_on_grid(places)},
        "branches": {
            "element": [branch.element.lower() for branch in branches],
            "kind": [branch.kind for branch in branches],
            "bus1": [one for one, _ in pairs],
            "bus2": [other for _, other in pairs],
            "closed": [branch.closed for branch in branches],
            "length": [round(branch.length, 5) for branch in branches],
        },
        "devices": {
            "element": [name.lower() for name, _ in devices],
            "bus": [index[bus.lower()] for _, bus in devices],
        },
    }


def _branches(model: Model, in_km: bool) -> Iterator[_Branch]:
    for line in model.lines:
        hanging = (len(line.nodes1) or 3) in (len(line.open1), len(line.open2))
        closed = _is_closed(line) and not hanging
        kind = "switch" if line.is_switch or not closed else "line"
        yield _Branch(f"line.{line.name}", kind, line.bus1, line.bus2, closed, line.length_km if in_km else _ohms(line))
    for unit in model.transformers:
        kind, first = "regulator" if unit.regulated_winding else "transformer", unit.windings[0].bus
        for bus in dict.fromkeys(winding.bus.lower() for winding in unit.windings[1:]):
            yield _Branch(f"transformer.{unit.name}", kind, first, bus, _is_closed(unit))
    for kind, parts in (("capacitor", model.capacitors), ("reactor", model.reactors)):
        for part in parts:
            yield _Branch(f"{kind}.{part.name}", kind, part.bus1, part.bus2 or part.bus1, _is_closed(part))


def _is_closed(branch: Any) -> bool:
    return bool(branch.closed or not branch.HasField("closed"))


def _ohms(line: Line) -> float:
    return math.hypot(*line.r_ohm[:1], *line.x_ohm[:1])


def _on_grid(places: list[complex]) -> dict[str, list[int]]:
    axes = {"x": [place.real for place in places], "y": [place.imag for place in places]}
    scale = _GRID / (max(max(values) - min(values) for values in axes.values()) or 1.0)
    least = {axis: min(values) for axis, values in axes.items()}
    return {axis: [round((value - least[axis]) * scale) for value in values] for axis, values in axes.items()}
