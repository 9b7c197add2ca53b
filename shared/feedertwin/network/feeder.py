"""A whole feeder model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import get_args, get_origin

from feedertwin.errors import InputError, suggestion
from feedertwin.network.elements import (
    Bus,
    Capacitor,
    Element,
    Generator,
    Line,
    Load,
    Reactor,
    Shape,
    Source,
    Transformer,
)
from feedertwin.network.validation import validate


@dataclass(frozen=True, kw_only=True, repr=False)
class Feeder:
    """One or more feeders with their sources. It is checked when made, and never changes: use `dataclasses.replace`.

    `time_zone` is an IANA name, in which times without a zone are read. `notes` says what an import froze or left out.
    """

    name: str
    sources: tuple[Source, ...]
    buses: tuple[Bus, ...] = ()
    lines: tuple[Line, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    reactors: tuple[Reactor, ...] = ()
    loads: tuple[Load, ...] = ()
    generators: tuple[Generator, ...] = ()
    shapes: tuple[Shape, ...] = ()
    time_zone: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            if get_origin(field.type) is tuple:
                members, kind = getattr(self, field.name), get_args(field.type)[0]
                members = tuple(members) if isinstance(members, Iterable) else (None,)
                if not all(isinstance(member, kind) for member in members):
                    raise InputError(f"a feeder's {field.name} must hold only {kind.__name__} objects, in a sequence")
                object.__setattr__(self, field.name, members)
        validate(list(self._elements()), self.time_zone)

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {len(self.lines)} lines, {len(self.loads)} loads>"

    def element(self, element_id: str) -> Element:
        """Find an element by `class.name`, in any letter case."""
        key = element_id.lower()
        if key not in self._by_id:
            raise InputError(f"{element_id} is not in the model{suggestion(key, self._by_id)}")
        return self._by_id[key]

    def _with_devices(self, loads: tuple[Load, ...], generators: tuple[Generator, ...]) -> "Feeder":
        """For devices that are valid as made. `replace` would check every element again, which takes long."""
        changed = Feeder.__new__(Feeder)
        vars(changed).update({field.name: getattr(self, field.name) for field in fields(self)})
        vars(changed).update(loads=loads, generators=generators)
        return changed

    @cached_property
    def _by_id(self) -> dict[str, Element]:
        return {element.id: element for element in self._elements()}

    def _elements(self) -> Iterator[Element]:
        for group in (self.sources, self.buses, self.lines, self.transformers, self.capacitors, self.reactors):
            yield from group
        yield from (*self.loads, *self.generators, *self.shapes)
