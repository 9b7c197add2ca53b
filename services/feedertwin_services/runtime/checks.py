"""Checks of models, points and settings against each other, before anything is stored."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from feedertwin.api.model import from_message
from feedertwin.api.telemetry import position, to_meter
from feedertwin.api.v1.model_pb2 import Model
from feedertwin.api.v1.telemetry_pb2 import Point, Setting
from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.telemetry import MeterError
from feedertwin.network.elements import Transformer
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network, tap_range
from feedertwin_services.runtime.failures import blaming, check_limit, invalid
from feedertwin_services.runtime.store.configs import Config

if TYPE_CHECKING:
    from feedertwin.demand.aggregation import Demand

MAX_CONDUCTORS = 24
MAX_WINDINGS = 8
MAX_NAME = 200
_MEAN_ENTRIES = 16  # an element's matrices may have this many entries on average: those of four conductors


def check_size(model: Model, field: str, limit: int) -> None:
    """A short message can describe huge matrices, so sizes are checked before any is built."""
    groups: list[Any] = [value for descriptor, value in model.ListFields() if descriptor.message_type]
    check_limit(field, sum(map(len, groups)), limit, "elements")
    widths = [len(branch.nodes1) for group in (model.lines, model.reactors, model.capacitors) for branch in group]
    widths += [len(unit.nodes) for group in (model.sources, model.loads, model.generators) for unit in group]
    widths += [sum(len(winding.nodes) for winding in unit.windings) for unit in model.transformers]
    check_limit(field, max(widths, default=0), MAX_CONDUCTORS, "conductors of one element")
    check_limit(field, max((len(unit.windings) for unit in model.transformers), default=0), MAX_WINDINGS, "windings")
    check_limit(field, sum(width**2 for width in widths), _MEAN_ENTRIES * limit, "matrix entries")


def compile_model(model: Model, field: str) -> Network:
    with blaming(field):
        network = Network(from_message(model))
        network.circuit()
    return network


def demand_of(config: Config, feeder: Feeder) -> "Demand | None":
    """The stored demand, on this model."""
    if "demand" not in config.fields:
        return None
    from feedertwin.demand.aggregation import Demand

    return Demand.from_bytes(feeder, config.fields["demand"])


def metered_network(config: Config) -> Network:
    """The network that points refer to, in which customers have taken the place of the model's loads."""
    feeder = from_message(config.model)
    demand = demand_of(config, feeder)
    return Network(feeder if demand is None else demand.feeder)


def check_setting(network: Network, setting: Setting) -> None:
    element, value = setting.element.strip().lower(), position(setting)
    is_tap = isinstance(network.branches[network.find_branch(element)], Transformer)
    if value is not None:
        if is_tap != setting.HasField("tap_steps"):
            raise InputError(f"{element} takes {'tap_steps, not closed' if is_tap else 'closed, not tap_steps'}")
        network.check_setting(element, value)


def check_settings(network: Network, settings: Iterable[Setting], field: str) -> dict[str, Setting]:
    """Returns them by element id."""
    checked: dict[str, Setting] = {}
    for index, setting in enumerate(settings):
        with blaming(f"{field}[{index}]"):
            check_setting(network, setting)
        if checked.setdefault(setting.element.strip().lower(), setting) is not setting:
            raise invalid(f"{field}[{index}]", f"{setting.element} comes twice")
    return checked


def check_points(network: Network, points: Sequence[Point], field: str) -> None:
    meters = []
    for index, point in enumerate(points):
        with blaming(f"{field}[{index}]"):
            meters.append(to_meter(point))
        if len(point.id) > MAX_NAME:
            raise invalid(f"{field}[{index}].id", f"it has over {MAX_NAME} characters")
        for name, value in ((name, getattr(point, name)) for name in _RULES if point.HasField(name)):  # type: ignore[arg-type]
            if not (math.isfinite(value) and _RULES[name][0](value)):
                raise invalid(f"{field}[{index}].{name}", f"it must be {_RULES[name][1]}, not {value:g}")
    try:
        plan = Plan(network, tuple(meters))
        plan.bind(tuple(meters))
    except MeterError as error:
        index = error.place if error.place >= 0 else [meter.id for meter in meters].index(error.meter)
        raise invalid(f"{field}[{index}].{error.field}", str(error)) from None
    for index, (point, meter) in enumerate(zip(points, meters, strict=True)):
        if point.declared and plan.row_of.get(meter) not in plan.declarable:
            raise invalid(f"{field}[{index}].declared", "only the p or q of a generator or its legs can be declared")


def tap_ranges(network: Network, points: Iterable[Point]) -> bytes:
    """As the store keeps them, so that readings can be checked without the model."""
    units = {
        p.id: network.branches[network.find_branch(to_meter(p).element)] for p in points if to_meter(p).kind == "tap"
    }
    return json.dumps({name: tap_range(unit) for name, unit in units.items() if isinstance(unit, Transformer)}).encode()


_RULES: dict[str, tuple[Any, str]] = {
    "sigma": (lambda value: value > 0, "positive"),
    "scale": (lambda value: value != 0, "finite and not 0"),
    "max_age_seconds": (lambda value: value > 0, "positive"),
    "drift_pct": (lambda value: value >= 0, "0 or more"),
}
