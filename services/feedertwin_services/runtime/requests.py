"""Fields that many requests have: pages, masks and times."""

import base64
import binascii
import time
from bisect import bisect_right
from collections.abc import Sequence

from google.protobuf.descriptor import Descriptor
from google.protobuf.field_mask_pb2 import FieldMask
from google.protobuf.timestamp_pb2 import Timestamp

from feedertwin_services.runtime.failures import invalid

_LAST_SECOND = 4_102_444_800  # the end of 2099


def page(ids: Sequence[str], size: int, token: str, default: int, most: int) -> tuple[slice, str]:
    """The part of the sorted `ids` to send, and the next token. It names the last id, so changes skip nothing."""
    if size < 0:
        raise invalid("page_size", "it must not be negative")
    try:
        kind, _, after = base64.urlsafe_b64decode(token).decode().partition(":")
    except (binascii.Error, ValueError):
        kind = after = ""
    if token and kind != "after":
        raise invalid("page_token", "it is not one that this service gave out")
    first = bisect_right(ids, after)
    end = first + min(size or default, most)
    following = base64.urlsafe_b64encode(f"after:{ids[end - 1]}".encode()).decode() if end < len(ids) else ""
    return slice(first, end), following


def mask_paths(mask: FieldMask, descriptor: Descriptor, field: str) -> list[str]:
    """Its paths, checked. There are none if it asks for everything."""
    if "*" in mask.paths:
        return []
    for path in mask.paths:
        if not FieldMask(paths=[path]).IsValidForDescriptor(descriptor):
            raise invalid(field, f"{descriptor.name} has no field {path!r}")
    return list(mask.paths)


def seconds(moment: Timestamp) -> float:
    return moment.seconds + moment.nanos / 1e9


def is_sound(moment: Timestamp) -> bool:
    """A sender's unset clock gives 1970, and milliseconds taken for seconds give the far future."""
    return 86_400 < moment.seconds < _LAST_SECOND and 0 <= moment.nanos < 1_000_000_000


def timestamp(seconds: float) -> Timestamp:
    whole, micros = divmod(round(seconds * 1e6), 1_000_000)
    return Timestamp(seconds=whole, nanos=1000 * micros)


def now() -> Timestamp:
    return timestamp(time.time())
