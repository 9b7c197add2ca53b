"""What a table cannot always say about itself."""

import codecs
from dataclasses import dataclass
from typing import Literal

from feedertwin.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """Each is found from the file where the file settles it, and asked for where it does not."""

    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"the decimal mark is point or comma, not {self.decimal!r}")
        if self.dates not in (None, "day-first", "month-first"):
            raise InputError(f"dates are day-first or month-first, not {self.dates!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"{self.encoding!r} is not an encoding; try utf-8, utf-16 or cp1252") from None
