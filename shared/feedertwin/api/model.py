"""Feeders to messages and back. A message's fields have the names of its dataclass's, so one rule serves them all."""

import math
from dataclasses import MISSING, fields
from functools import cache
from typing import Any, Literal, TypeVar, get_args, get_type_hints

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from feedertwin.api import enums
from feedertwin.api.v1 import model_pb2
from feedertwin.errors import InputError
from feedertwin.network.elements import Matrix
from feedertwin.network.feeder import Feeder

_T = TypeVar("_T")
_Form = Literal["children", "matrix", "list", "enum", "required", "optional", "plain"]


def to_message(feeder: Feeder) -> model_pb2.Model:
    """Defaults are written out too, so that a reader need not know them."""
    message = model_pb2.Model()
    fill(message, feeder)
    return message


def from_message(message: model_pb2.Model) -> Feeder:
    return build(Feeder, message)


@cache
def _layout(cls: type, descriptor: Descriptor) -> list[tuple[str, _Form, Any]]:
    """Each field's name and form, with its children's class or its enum."""
    hints = get_type_hints(cls)
    layout: list[tuple[str, _Form, Any]] = []
    for field in fields(cls):
        name, wire = field.name, descriptor.fields_by_name[field.name]
        if wire.message_type:
            layout.append((name, "children", get_args(hints[name])[0]))
        elif wire.is_repeated:
            layout.append((name, "matrix" if Matrix in get_args(hints[name]) else "list", field.default is MISSING))
        elif wire.enum_type:
            layout.append((name, "enum", wire.enum_type))
        elif wire.has_presence:
            layout.append((name, "required" if field.default is MISSING else "optional", wire.type))
        else:
            layout.append((name, "plain", wire.type))
    return layout


def fill(message: Message, element: Any) -> None:
    """Copy a feeder or an element into its message."""
    for name, form, detail in _layout(type(element), message.DESCRIPTOR):  # type: ignore[arg-type]
        value = getattr(element, name)
        if form == "children":
            for child in value:
                fill(getattr(message, name).add(), child)
        elif form == "matrix":
            if any(map(any, value)):
                getattr(message, name).extend([entry for row in value for entry in row])
        elif form == "list":
            getattr(message, name).extend(value)
        elif form == "enum":
            setattr(message, name, enums.numbers(detail)[value])
        elif value is not None:
            setattr(message, name, bool(value) if detail == FieldDescriptor.TYPE_BOOL else value)


def build(cls: type[_T], message: Message, seen: dict[Any, Any] | None = None) -> _T:
    """Make a feeder or an element from its message. Equal values share one object, which saves a third of its size."""
    seen = {} if seen is None else seen
    given: dict[str, Any] = {}
    for name, form, detail in _layout(cls, message.DESCRIPTOR):  # type: ignore[arg-type]
        value = getattr(message, name)
        if form == "plain":
            given[name] = value
        elif form == "children":
            given[name] = tuple(build(detail, child, seen) for child in value)
        elif form == "list":
            if value or detail:
                given[name] = tuple(value)
        elif form == "matrix":
            if value:
                given[name] = _square(list(value))
        elif form == "enum":
            if value and value not in enums.words(detail):
                raise InputError(f"{_label(message)}: {value} is not a value of {name}")
            if value:
                given[name] = enums.words(detail)[value]
        elif message.HasField(name):
            given[name] = value
        elif form == "required":
            raise InputError(f"{_label(message)}: {name} is missing")
        if form != "children" and isinstance(value := given.get(name), str | float | tuple):
            # (1, 2) equals (1.0, 2.0), so numbers are shared only within one field.
            given[name] = seen.setdefault(value if isinstance(value, str) else (name, value), value)
    return cls(**given)


def _square(entries: list[float]) -> float | list[list[float]]:
    """A list that is no square stays one row, which the element then refuses by name."""
    n = math.isqrt(len(entries))
    if len(entries) == 1:
        return entries[0]
    return [entries[i * n : (i + 1) * n] for i in range(n)] if n * n == len(entries) else [entries]


def _label(message: Message) -> str:
    return f"{message.DESCRIPTOR.name}.{getattr(message, 'name', '')}".lower().rstrip(".")
