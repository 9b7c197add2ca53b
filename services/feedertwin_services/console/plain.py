"""The API's messages as the JSON that the page reads."""

import json
import math
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from feedertwin.api import enums

Plain = dict[str, Any]

# The columns that the page draws. The others are most of a large feeder's snapshot.
DRAWN = {
    "voltages": ("bus", "phase", "base_v", "low_limit_pu", "high_limit_pu", "v_pu", "sigma_pu"),
    "branches": ("element", "terminal", "phase", "p_kw", "i_a", "loading_pu"),
}


def plain(message: Message) -> Plain:
    """Fields keep their names, and those at their default are left out.

    Enums become the library's words, times seconds since 1970, and numbers that are not finite null.
    """
    return {
        field.name: _column(field, value) if field.is_repeated else _column(field, (value,))[0]
        for field, value in message.ListFields()
    }


def _column(field: FieldDescriptor, values: Any) -> list[Any]:
    if field.enum_type:
        return list(map(enums.words(field.enum_type).get, values))
    if field.message_type:
        return [value.seconds + value.nanos / 1e9 if isinstance(value, Timestamp) else plain(value) for value in values]
    if field.type in (FieldDescriptor.TYPE_FLOAT, FieldDescriptor.TYPE_DOUBLE):
        # Single precision, printed in full, would be twice as long and no better.
        return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values]
    return list(values)


def dumps(data: object) -> str:
    """No name in it can end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
