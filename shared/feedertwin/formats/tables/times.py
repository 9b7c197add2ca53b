"""Dates and times, with or without a zone."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from feedertwin.errors import InputError
from feedertwin.formats.tables import cells
from feedertwin.formats.tables.reader import Batch, TableFile
from feedertwin.numerics.arrays import Ints, ints
from feedertwin.numerics.labels import factorise

EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)
_EXAMPLE = "write it as 2024-01-31T19:07:30"
_MONTHS = "jan feb|fev mar apr|abr may|mai jun jul aug|ago sep|set oct|out nov dec|dez"
_MONTH = {name: month for month, names in enumerate(_MONTHS.split(), 1) for name in names.split("|")}
_CLOCK = r"(?P<h>\d\d?)[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
_MOMENT = re.compile(
    rf"(?P<a>\d{{1,4}}|[a-z]{{3,9}})(?P<mark>[-/. ]) ?(?P<b>\d\d?|[a-z]{{3,9}})[-/., ]+(?P<c>\d{{1,4}})"
    rf"(?:[t ,_]+{_CLOCK} ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?)?",
    re.ASCII,
)


class _OrderUnknownError(ValueError):
    pass


def _clock(match: re.Match[str]) -> timedelta:
    hour, minute, second = int(match["h"] or 0), int(match["m"] or 0), float((match["s"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (match["half"] and not 1 <= hour <= 12) or (hour, minute, second) > (24, 0, 0):
        raise ValueError("the clock time is out of range")
    hour = hour % 12 + 12 * (match["half"] == "pm") if match["half"] else hour
    return timedelta(hours=hour, minutes=minute, seconds=second)


def clock_seconds(word: str) -> int:
    """A time of day. A spreadsheet may give it as a fraction of a day, or with a date of its own first days."""
    bare = re.sub(r"^(1899-12-3[01]|19[07]0-01-01)[ t]", "", word.lower())
    if match := re.fullmatch(_CLOCK, bare):
        return round(_clock(match).total_seconds())
    if re.fullmatch(r"0([.,]\d+)?", bare):
        return round(float(bare.replace(",", ".")) * 86400)
    raise ValueError(f"{word!r} is not a time of day; write it as 19:15")


def _order(word: str) -> bool | None:
    """Whether a date shows that its day comes first."""
    match = _MOMENT.fullmatch(word.lower())
    if not match or len(match["a"]) > 2 or not (match["a"] + match["b"]).isdigit():
        return None
    first, second = int(match["a"]), int(match["b"])
    return True if first > 12 or match["mark"] == "." else False if second > 12 else None


def _written(word: str, day_first: bool | None) -> datetime:
    match = _MOMENT.fullmatch(word.lower())
    if not match:
        raise ValueError(_EXAMPLE)
    a, b, c = match.group("a", "b", "c")
    if len(a) == 4 and a.isdigit():
        day, month, year = c, b, a
    elif not (a + b).isdigit():
        day, month, year = (a, b, c) if a.isdigit() else (b, a, c)
    else:
        day_first = _order(word) if day_first is None else day_first
        if day_first is None and int(a) != int(b):
            raise _OrderUnknownError(word)
        day, month, year = (a, b, c) if day_first else (b, a, c)
    if len(year) not in (2, 4) or not day.isdigit():
        raise ValueError(_EXAMPLE)
    number = int(month) if month.isdigit() else _MONTH.get(month[:3], 0)
    moment = datetime(int(year) + 2000 * (len(year) == 2), number, int(day)) + _clock(match)
    if not match["zone"]:
        return moment
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", match["zone"])
    minutes = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0)) if offset else 0
    return moment.replace(tzinfo=timezone(timedelta(minutes=minutes)))


def parse_time(cell: Any, day_first: bool | None = None) -> datetime:
    """ISO 8601, a written date, a spreadsheet's serial number, or Unix time in seconds or milliseconds."""
    if isinstance(cell, date):
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    word = " ".join(cells.text(cell).split())
    if not word:
        raise ValueError("the cell is empty, and needs a date and a time")
    try:
        if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", word):
            return datetime(1899, 12, 30) + timedelta(seconds=round(float(word.replace(",", ".")) * 86400))
        if re.fullmatch(r"1\d{9}(\d{3}|\.\d+)?", word):
            return datetime.fromtimestamp(float(word) / (1e3 if float(word) > 1e11 else 1), UTC)
        try:
            moment = datetime.fromisoformat(word)
        except ValueError:
            moment = _written(word, day_first)
        if not 1900 <= moment.year < 2200:
            raise ValueError("the year is out of range")
    except _OrderUnknownError:
        raise _OrderUnknownError(
            f"{word!r} is ambiguous, and no other date shows the order; give --dates day-first or --dates month-first"
        ) from None
    except ValueError as error:
        raise ValueError(f"{word!r} is not a date and time: {error}") from None
    return moment


class TimeColumn:
    """Reads a table's `time`, with its `date` if that is a column apart, as the feeder's local time."""

    def __init__(self, table: TableFile, zone: str | None, name: str = "time") -> None:
        self._name = name
        self._table, self.zone = table, ZoneInfo(zone) if zone else None
        self._day_first = {"day-first": True, "month-first": False}.get(table.dialect.dates or "")
        self._zoned: bool | None = None
        self._repeats: dict[tuple[int, date], tuple[datetime, int]] = {}

    def _cells(self, batch: Batch) -> list[Any]:
        found = batch.cells(self._name)
        if "date" in self._table and len(found) and re.fullmatch(_CLOCK, cells.text(found[0]).lower()):
            days = (day.removesuffix(" 00:00:00") for day in batch.text("date"))
            return [f"{day} {clock}" for day, clock in zip(days, batch.text("time"), strict=True)]
        # Two readings of a repeated hour compare equal while they share a zone.
        return [cell.isoformat() if isinstance(cell, datetime) else cell for cell in found]

    def _parse(self, cell: Any) -> datetime:
        if self._day_first is None:
            self._day_first = _order(" ".join(cells.text(cell).split()))
        try:
            return parse_time(cell, self._day_first)
        except _OrderUnknownError:
            words = (cells.text(cell) for batch in self._table.batches() for cell in dict.fromkeys(self._cells(batch)))
            self._day_first = next((order for order in map(_order, words) if order is not None), None)
            return parse_time(cell, self._day_first)

    def _distinct(self, batch: Batch) -> tuple[list[datetime], Ints]:
        distinct, codes = factorise(self._cells(batch))
        moments = []
        for code, cell in enumerate(distinct):
            try:
                moment = self._parse(cell)
                zoned = moment.tzinfo is not None
                self._zoned = zoned if self._zoned is None else self._zoned
                if self.zone is None and zoned != self._zoned:
                    raise ValueError("some times have a zone and some have none; give the feeder's with --time-zone")
            except InputError:
                raise
            except ValueError as error:
                raise batch.error((codes == code).argmax(), self._name, str(error)) from None
            moments.append(moment.astimezone(self.zone) if zoned and self.zone else moment)
        return moments, codes

    def clocks(self, batch: Batch) -> Ints:
        """What the feeder's wall clock shows, in microseconds from 1970."""
        moments, codes = self._distinct(batch)
        return ints([_micros(moment) for moment in moments])[codes]

    def instants(self, batch: Batch, series: Sequence[int] | Ints) -> tuple[Ints, Ints]:
        """Microseconds from 1970 in UTC, and the local offset in seconds. Without any zone the offset is 0.

        When daylight saving ends an hour comes twice. In each of the `series`, its second run starts where the clock
        steps back.
        """
        moments, codes = self._distinct(batch)
        offsets = ints([_offset(moment, self.zone, 0) for moment in moments])[codes]
        for code, moment in enumerate(moments):
            if moment.tzinfo is None and _offset(moment, self.zone, 0) < _offset(moment, self.zone, 1):
                problem = f"{moment} does not exist in {self.zone}, where the clocks skip it; check --time-zone"
                raise batch.error((codes == code).argmax(), "time", problem)
        twice = np.array([m.tzinfo is None and _offset(m, self.zone, 0) > _offset(m, self.zone, 1) for m in moments])
        for place in np.flatnonzero(twice[codes]).tolist():
            moment = moments[codes[place]]
            key = int(series[place]), moment.date()
            last, fold = self._repeats.get(key, (datetime.min, 0))
            fold += moment <= last
            if fold > 1:
                problem = f"{moment} comes twice in {self.zone}; sort these rows by time, or give them their offsets"
                raise batch.error(place, "time", problem)
            self._repeats[key], offsets[place] = (moment, fold), _offset(moment, self.zone, fold)
        return ints([_micros(moment) for moment in moments])[codes] - offsets * 10**6, offsets

    def moment(self, instant: int, offset: int) -> datetime:
        """The inverse of `instants`."""
        moment = EPOCH + instant * MICROSECOND
        if self.zone is None and not self._zoned:
            return moment
        return moment.replace(tzinfo=UTC).astimezone(self.zone or timezone(timedelta(seconds=offset)))


def _micros(moment: datetime) -> int:
    return (moment.replace(tzinfo=None) - EPOCH) // MICROSECOND


def _offset(moment: datetime, zone: tzinfo | None, fold: int) -> int:
    offset = (moment if moment.tzinfo else moment.replace(tzinfo=zone, fold=fold)).utcoffset()
    return round(offset.total_seconds()) if offset else 0
