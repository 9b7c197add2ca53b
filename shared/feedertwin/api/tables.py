"""The library's tables to the API's columns, and back to arrays."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from numpy.typing import NDArray

from feedertwin.api import enums

_LENGTH_DELIMITED = 2
_PACKED = {FieldDescriptor.TYPE_FLOAT: "<f4", FieldDescriptor.TYPE_BOOL: "?"}
_TYPES = {FieldDescriptor.TYPE_STRING: object, FieldDescriptor.TYPE_BOOL: bool, FieldDescriptor.TYPE_INT32: int}


def columns(table: Message) -> dict[str, NDArray[Any]]:
    """A table's columns that are not empty, as `pandas.DataFrame` takes them. Enums become lower-case words."""
    found: dict[str, NDArray[Any]] = {}
    for field, values in table.ListFields():
        if field.enum_type:
            words = enums.words(field.enum_type)
            found[field.name] = np.array([words.get(value, "") for value in values], dtype=object)
        else:
            found[field.name] = np.array(values, dtype=_TYPES.get(field.type, float))
    return found


def fill_table(table: Message, given: Mapping[str, NDArray[Any]]) -> None:
    """Copy the columns that the message has a field for. A meter's `id` is the API's `point_id`."""
    table.SetInParent()
    table.MergeFromString(_encode(type(table), given))


def encode_field(parent: Any, name: str, given: Mapping[str, NDArray[Any]]) -> bytes:
    """A serialised message of the class `parent` that has only this table, made without parsing its numbers."""
    key, table = _table_field(parent, name)
    data = _encode(table, given)
    return key + _varint(len(data)) + data


@np.errstate(over="ignore")
def _encode(cls: Any, given: Mapping[str, NDArray[Any]]) -> bytes:
    fields, rest = _fields(cls), cls()
    packed: list[bytes] = []
    for name, column in given.items():
        if name not in fields or not len(column):
            continue
        own, key, dtype, numbers = fields[name]
        if dtype:
            # A packed field's wire form is the array's own bytes, so no Python object is made for any number.
            data = column.astype(dtype).tobytes()
            packed += key, _varint(len(data)), data
        else:
            getattr(rest, own).extend(map(numbers.__getitem__, column.tolist()) if numbers else column.tolist())
    return b"".join([rest.SerializeToString(), *packed])


@cache
def _fields(cls: type[Message]) -> dict[str, tuple[str, bytes, str | None, dict[str, int] | None]]:
    """By column: its field's name and key, the type that it is packed as, and an enum's numbers."""
    fields: Any = cls.DESCRIPTOR.fields
    found = {f.name: (f.name, _key(f), _PACKED.get(f.type), f.enum_type and enums.numbers(f.enum_type)) for f in fields}
    return found | ({"id": found["point_id"]} if "point_id" in found else {})


@cache
def _table_field(parent: type[Message], name: str) -> tuple[bytes, type[Message]]:
    return _key(parent.DESCRIPTOR.fields_by_name[name]), type(getattr(parent(), name))


def _key(field: Any) -> bytes:
    return _varint(field.number << 3 | _LENGTH_DELIMITED)


@lru_cache(4096)
def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
