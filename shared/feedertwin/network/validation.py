"""Checks that turn a broken model into one clear message."""

import math
from dataclasses import fields
from functools import cache
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from feedertwin.errors import InputError
from feedertwin.network.elements import (
    Capacitor,
    Device,
    Element,
    Generator,
    Line,
    Load,
    Reactor,
    Shape,
    Source,
    Transformer,
    Winding,
)

_POSITIVE = {
    *("kv", "kva", "base_kv_ln", "leg_kv", "unit_kv", "v_pu", "v_set_pu", "v_max_pu"),
    *("tap_pu", "min_tap_pu", "max_tap_pu", "tap_steps", "rating_a", "rating_kva", "phases"),
}
_NOT_NEGATIVE = {"length_km", "v_min_pu", "v_low_pu", "cutoff_pu", "r_neutral_ohm", "no_load_loss_pct"}
_MAX_NODE = 999


def validate(elements: list[Element], time_zone: str | None) -> None:
    seen: set[str] = set()
    for element in elements:
        if problem := _check_fields(element) or _check_element(element):
            raise InputError(f"{element.id}: {problem}")
        if (key := element.id) in seen:
            raise InputError(f"{key} is defined twice; names match without regard to case")
        seen.add(key)
    if not any(isinstance(element, Source) for element in elements):
        raise InputError("the model has no source")
    for element in elements:
        if isinstance(element, Device) and element.shape and f"loadshape.{element.shape.lower()}" not in seen:
            raise InputError(f"{element.id}: its shape {element.shape} is not in the model")
    if time_zone is not None:
        zone(time_zone)


def zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone; use an IANA name such as America/Sao_Paulo") from None


@cache
def _hints(cls: type) -> dict[str, tuple[Any, bool]]:
    """Each field's first type, and whether None is allowed."""
    hints = {}
    for name, hint in get_type_hints(cls).items():
        options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        hints[name] = options[0], type(None) in options
    return {field.name: hints[field.name] for field in fields(cls)}


def _check_fields(element: Element | Winding) -> str | None:
    hints = _hints(type(element))  # type: ignore[arg-type]
    for name, (hint, optional) in hints.items():
        value = getattr(element, name)
        if value is None and optional:
            continue
        if problem := _check_value(hint, value):
            return f"{name} {problem}"
        if name in _POSITIVE and value <= 0:
            return f"{name} must be positive, not {value}"
        if name in _NOT_NEGATIVE and value < 0:
            return f"{name} must not be negative"
    return None


def _check_value(hint: Any, value: Any) -> str | None:
    if hint is float:
        is_number = type(value) is float or isinstance(value, Real)
        return None if is_number and math.isfinite(value) else f"must be a finite number, not {value!r}"
    if hint is int:
        return None if type(value) is int or isinstance(value, Integral) else f"must be a whole number, not {value!r}"
    if hint is str:
        return None if isinstance(value, str) and value.strip() else "must be a name"
    if hint is bool:
        return None if value in (True, False) else "must be true or false"
    if hint is Winding:
        return _check_fields(value) if isinstance(value, Winding) else "must hold Winding objects"
    options = hint.__args__
    if hint.__origin__ is Literal:
        return None if value in options else f"must be one of {', '.join(options)}, not {value!r}"
    if not isinstance(value, tuple):
        return "must be a sequence"
    # Numbers come by the million, so those that are plainly right skip the call.
    for item in value:
        if type(item) is options[0] and (options[0] is int or (options[0] is float and math.isfinite(item))):
            continue
        if problem := _check_value(options[0], item):
            return problem
    return None


def _check_element(element: Element) -> str | None:
    match element:
        case Source():
            nodes = (*element.nodes, element.neutral)
            return _check_nodes(nodes, distinct=True) or _check_symmetry(element, "r_ohm", "x_ohm")
        case Line():
            if any(not 1 <= c <= len(element.nodes1) for c in (*element.open1, *element.open2)):
                return f"open1 and open2 count conductors from 1 to {len(element.nodes1)}"
            return _check_ends(element) or _check_symmetry(element, "r_ohm", "x_ohm", "b_us")
        case Reactor():
            return _check_ends(element) or _check_symmetry(element, "r_ohm", "x_ohm")
        case Capacitor():
            return _check_ends(element) or (None if element.q_kvar else "q_kvar must not be 0")
        case Transformer():
            return _check_transformer(element)
        case Device():
            return _check_device(element)
        case Shape():
            if not element.p or len(element.q) not in (0, len(element.p)):
                return "p needs at least one value, and q none or as many"
    return None


def _check_nodes(nodes: tuple[int, ...], *, distinct: bool = False) -> str | None:
    if not nodes or min(nodes) < 0 or max(nodes) > _MAX_NODE:
        return f"nodes must be numbers from 0 to {_MAX_NODE}, not {nodes}"
    if not any(nodes):
        return "it is connected to nothing but the ground"
    return f"nodes {nodes} must all differ" if distinct and len(set(nodes)) < len(nodes) else None


def _check_ends(element: Line | Reactor | Capacitor) -> str | None:
    if len(element.nodes1) != len(element.nodes2):
        return f"it has {len(element.nodes1)} conductors at one end and {len(element.nodes2)} at the other"
    return _check_nodes((*element.nodes1, *element.nodes2))


def _check_symmetry(element: Element, *names: str) -> str | None:
    for name in names:
        matrix = getattr(element, name)
        for i, row in enumerate(matrix):
            for j in range(i):
                if not math.isclose(row[j], matrix[j][i], rel_tol=1e-9, abs_tol=1e-9 * abs(row[i])):
                    return f"{name} must be symmetric"
    return None


def _check_transformer(transformer: Transformer) -> str | None:
    n, phases = len(transformer.windings), transformer.phases
    if n < 2:
        return "a transformer needs at least two windings"
    if len(transformer.x_pct) != n * (n - 1) // 2:
        return f"x_pct needs {n * (n - 1) // 2} values for {n} windings"
    if transformer.regulated_winding is not None and not 1 <= transformer.regulated_winding <= n:
        return f"regulated_winding must be from 1 to {n}"
    for number, winding in enumerate(transformer.windings, 1):
        if len(winding.nodes) not in (phases, phases + 1):
            return f"winding {number} needs {phases} or {phases + 1} nodes, not {winding.nodes}"
        if winding.min_tap_pu > winding.max_tap_pu:
            return f"winding {number} has min_tap_pu above max_tap_pu"
        if problem := _check_nodes(winding.nodes):
            return f"winding {number}: {problem}"
    return None


def _check_device(device: Device) -> str | None:
    assert isinstance(device, Load | Generator)
    if problem := _check_nodes((*device.nodes, device.neutral)):
        return problem
    if not device._legs:
        return f"a {device.connection} connection needs more nodes than {device.nodes}"
    if device.v_min_pu > device.v_max_pu:
        return "v_min_pu is above v_max_pu"
    if isinstance(device, Load):
        if (len(device.exponents), len(device.zip_p), len(device.zip_q)) != (2, 3, 3):
            return "exponents needs two values, and zip_p and zip_q three each"
    elif device.model in ("exponential", "zip"):
        return f"the {device.model} model is for loads only"
    elif device.q_min_kvar is not None and device.q_max_kvar is not None and device.q_min_kvar > device.q_max_kvar:
        return "q_min_kvar is above q_max_kvar"
    return None
