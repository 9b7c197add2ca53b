"""The library's tables to the API's columns, and back to arrays."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from numpy.typing import NDArray

from feedertwin.api import enums

_LENGTH_DELIMITED = 2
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


@np.errstate(over="ignore")
def fill_table(table: Message, given: Mapping[str, NDArray[Any]]) -> None:
    """Copy the columns that the message has a field for. A meter's `id` is the API's `point_id`."""
    packed: list[bytes] = []
    for name, column in given.items():
        field: Any = table.DESCRIPTOR.fields_by_name.get("point_id" if name == "id" else name)
        if field is None:
            continue
        if field.type == FieldDescriptor.TYPE_FLOAT:
            # A packed field's wire form is the array's own bytes, so no Python object is made for any number.
            data = column.astype("<f4").tobytes()
            packed += _varint(field.number << 3 | _LENGTH_DELIMITED), _varint(len(data)), data
        elif field.enum_type:
            getattr(table, field.name).extend(map(enums.numbers(field.enum_type).__getitem__, column.tolist()))
        else:
            getattr(table, field.name).extend(column.tolist())
    table.SetInParent()
    table.MergeFromString(b"".join(packed))


@lru_cache(4096)
def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
