"""Files of measurements: one row for each reading, or a historian's export with its point map."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from os import PathLike

import numpy as np

from feedertwin.errors import InputError, listing
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, Scan
from feedertwin.formats.historian import PointMap, Quality
from feedertwin.formats.meters import MeterBook, state_word
from feedertwin.formats.output import CsvFile
from feedertwin.formats.spool import Spool
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.header import Layout, MissingColumnError, column_name
from feedertwin.formats.tables.reader import Batch, TableFile
from feedertwin.formats.tables.times import TimeColumn
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Ints, Values, ints
from feedertwin.numerics.labels import factorise

WINDOW_S = 10.0
_ROWS = Layout("measurements", ("time", "id", "kind", "element", "phase", "value"), ("terminal", "sigma", "quality"))
_TAG_ROWS = Layout("tagged readings", ("time", "tag", "value"), ("quality",))
_METERS = Layout("meters", ("id", "kind", "element", "phase"), ("terminal",))
_TAGS = Layout("points", ("tag", "kind", "element", "phase"), ("terminal",))


def read_scans(
    path: str | PathLike[str],
    feeder: Feeder | Network,
    *,
    point_map: str | PathLike[str] | None = None,
    window_s: float = WINDOW_S,
    good_quality: Collection[str] | None = None,
    dialect: Dialect | None = None,
) -> "ScanFile":
    """Read a file of measurements, and check every row against the feeder.

    Readings within `window_s` of a scan's first one belong to it, until a meter comes again. Those with a bad quality
    flag are left out and counted in the result's `notes`; `good_quality` lists the good flags, if they are unusual.
    """
    if not 0 <= window_s < np.inf:
        raise InputError(f"the window of a scan must be 0 s or more, not {window_s}")
    book = MeterBook(feeder if isinstance(feeder, Network) else Network(feeder))
    points = None if point_map is None else PointMap(point_map, book, dialect)
    return ScanFile(_Intake(path, book, points, Quality(good_quality), dialect), window_s)


class _Intake:
    """Takes a file's readings to the spool."""

    def __init__(
        self, path: str | PathLike[str], book: MeterBook, points: PointMap | None, flags: Quality, how: Dialect | None
    ) -> None:
        wide = Layout("a historian's readings", ("time",), ("quality",), points.number if points else ())
        try:
            self.table = table = TableFile(path, [_TAG_ROWS, wide] if points else [_ROWS], how)
        except MissingColumnError as error:
            if points is None and error.column == "id":
                raise InputError(f"{error}; a historian's export needs --point-map") from None
            raise
        self.book, self.spool, self.times = book, Spool(), TimeColumn(table, book.network.feeder.time_zone)
        self._points, self._flags = points, flags
        self._unmapped: Counter[str] = Counter()
        self._seen: set[int] = set()
        self._gaps = 0
        if points and table.layout is wide:
            table.numeric = [name for name in table.names if name in points.number]
            known = {"", "time", "date", "quality", *points.number, *points.quality_columns(table.names).values()}
            self._unmapped.update(table.title(name) for name in table.names if name not in known)
        else:
            table.numeric = ["value", "sigma"]
        for batch in table.batches():
            batch = batch.only(flags.usable(batch, "quality"))
            if not len(batch):
                continue
            if points is None:
                self._rows(batch)
            else:
                (self._columns if table.layout is wide else self._tag_rows)(batch, points)
        flags.finish()

    def _rows(self, batch: Batch) -> None:
        numbers = self.book.numbers(batch)
        instants, offsets = self.times.instants(batch, numbers)
        statuses = np.array([meter.kind == "status" for meter in map(self.book.meters.__getitem__, numbers.tolist())])
        values = np.empty(len(batch))
        values[~statuses] = batch.only(~statuses).numbers("value")
        values[statuses] = batch.only(statuses).numbers("value", words=state_word)
        sigmas = batch.numbers("sigma", optional=True)
        self.book.check(numbers, values, sigmas, batch.error)
        self.spool.add(instants, offsets, batch.rows, numbers, values, sigmas)

    def _tag_rows(self, batch: Batch, points: PointMap) -> None:
        numbers = batch.convert("tag", lambda tag: points.number.get(column_name(tag), -1))
        self._unmapped.update(batch.only(numbers < 0).text("tag"))
        batch, numbers = batch.only(numbers >= 0), numbers[numbers >= 0]
        if len(batch):
            self.spool.add(*self._mapped(batch, "value", points, numbers, *self.times.instants(batch, numbers)))

    def _columns(self, batch: Batch, points: PointMap) -> None:
        instants, offsets = self.times.instants(batch, np.zeros(len(batch), np.int64))
        flags, parts = points.quality_columns(self.table.names), []
        for name in self.table.numeric:
            good = self._flags.usable(batch, flags.get(name, "\0"))
            numbers = np.full(good.sum(), points.number[name])
            parts.append(self._mapped(batch.only(good), name, points, numbers, instants[good], offsets[good]))
        self.spool.add(*map(np.concatenate, zip(*parts, strict=True)))

    def _mapped(
        self, batch: Batch, column: str, points: PointMap, numbers: Ints, instants: Ints, offsets: Ints
    ) -> list[Values]:
        values, sigmas = points.readings(batch, column, numbers)
        read = ~np.isnan(values)
        self._gaps += int((~read).sum())
        self._seen.update(numbers[read].tolist())
        kept = batch.only(read)
        self.book.check(numbers[read], values[read], sigmas[read], lambda at, _, why: kept.error(at, column, why))
        return [part[read] for part in (instants, offsets, batch.rows, numbers, values, sigmas)]

    def notes(self) -> list[str]:
        path, refused = self.table.path, self._flags.refused
        notes = [*(self._points.table.notes if self._points else ()), *self.table.notes]
        if refused:
            notes.append(f"{path}: left out {refused.total():,} flagged {listing(list(refused), 5)}")
        if self._gaps:
            notes.append(f"{path}: {self._gaps:,} cells hold no reading")
        if self._unmapped:
            notes.append(f"{path}: ignored, as they are not in the point map: {listing(list(self._unmapped), 5)}")
        if self._points and (silent := [m.id for k, m in enumerate(self.book.meters) if k not in self._seen]):
            notes.append(f"{path}: in the point map, but without any reading: {listing(silent, 5)}")
        return notes


class ScanFile:
    """The scans of a file in time order, as often as they are iterated over.

    `meters` are all that the file has, and `notes` say what was left out or assumed.
    """

    def __init__(self, intake: _Intake, window_s: float) -> None:
        self._intake, self._window_us = intake, round(window_s * 1e6)
        self.meters = tuple(intake.book.meters)
        self._ids = factorise([meter.id.lower() for meter in self.meters])[1]
        self._element = factorise([meter.element for meter in self.meters])[1]
        self._is_setting = np.array([meter.kind in SETTING_KINDS for meter in self.meters], dtype=bool)
        self._length = joined = 0
        for _, readings, parts in self._groups():
            self._check_states(readings)
            self._length, joined = self._length + 1, joined + (parts > 1)
        notes, path = intake.notes(), intake.table.path
        if not self._length:
            raise InputError("; ".join([f"{path} has no reading that can be used", *notes]))
        if joined:
            notes.append(f"{path}: {joined:,} scans join readings up to {window_s:g} s apart; --window sets that")
        self.notes = tuple(notes)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Scan]:
        numbers, meters = ints([]), self.meters[:0]
        for instant, readings, _ in self._groups():
            time = self._intake.times.moment(instant, int(readings["offset"][0]))
            readings = readings[np.argsort(readings["meter"])]
            if not np.array_equal(numbers, readings["meter"]):
                numbers = readings["meter"]
                meters = tuple(map(self.meters.__getitem__, numbers.tolist()))
            yield Scan(meters, readings["value"], readings["sigma"], time)

    def _groups(self) -> Iterator[tuple[int, Values, int]]:
        """Each scan's first instant, its readings, and how many instants it joins."""
        start, parts = 0, list[Values]()
        taken: set[int] = set()
        for instant, readings in self._intake.spool:
            ids = self._ids[readings["meter"]].tolist()
            if len(set(ids)) < len(ids):
                raise self._repeated(readings, ids)
            if parts and (instant - start > self._window_us or not taken.isdisjoint(ids)):
                yield start, np.concatenate(parts), len(parts)
                parts, taken = [], set()
            start = start if parts else instant
            parts.append(readings)
            taken.update(ids)
        if parts:
            yield start, np.concatenate(parts), len(parts)

    def _repeated(self, readings: Values, ids: list[int]) -> InputError:
        first: dict[int, int] = {}
        place = next(place for place, key in enumerate(ids) if first.setdefault(key, place) != place)
        table, name = self._intake.table, self.meters[readings["meter"][place]].id
        problem = f"the id {name} comes twice at one time, first in row {readings['row'][first[ids[place]]]}"
        if self._intake.times.zone is None and "id" not in table:
            problem += "; if daylight saving ended then, give --time-zone"
        return table.error(readings["row"][place], next(c for c in ("id", "tag", "time") if c in table), problem)

    def _check_states(self, readings: Values) -> None:
        states: dict[int, float] = {}
        for meter, _, row, value, _ in readings[self._is_setting[readings["meter"]]].tolist():
            if states.setdefault(int(self._element[meter]), value) != value:
                column = "value" if "value" in self._intake.table else column_name(self.meters[meter].id)
                problem = f"{self.meters[meter].element} is given two states in one scan"
                raise self._intake.table.error(row, column, problem)


def read_meters(
    path: str | PathLike[str], feeder: Feeder | Network, *, dialect: Dialect | None = None
) -> tuple[Meter, ...]:
    """The distinct meters of a file of measurements, or of a point map. Times, values and sigmas may be left out."""
    book = MeterBook(feeder if isinstance(feeder, Network) else Network(feeder))
    table = TableFile(path, [_METERS, _TAGS], dialect)
    id_column = table.layout.required[0]
    first: dict[str, tuple[int, int, str]] = {}
    for batch in table.batches():
        numbers = book.numbers(batch, id_column).tolist()
        for place, (number, time) in enumerate(zip(numbers, batch.text("time"), strict=True)):
            row, name = int(batch.rows[place]), book.meters[number].id
            known, known_row, known_time = first.setdefault(name.lower(), (number, row, time))
            if known_row != row and (time == known_time or replace(book.meters[known], id=name) != book.meters[number]):
                raise table.error(row, id_column, f"the id {name} comes twice, first in row {known_row}")
    return tuple(book.meters[number] for number, _, _ in first.values())


def write_scans(path: str | PathLike[str], scans: Iterable[Scan]) -> None:
    """Write a file of measurements that `read_scans` reads back exactly. Every scan needs a time."""
    names = ("id", "kind", "element", "terminal", "phase")
    with CsvFile(path, ["time", *names, "value", "sigma"], exact=True) as file:
        for scan in scans:
            if scan.time is None:
                raise InputError(f"{path}: a scan needs a time to be written")
            columns = {name: [getattr(meter, name) for meter in scan.meters] for name in names}
            file.write({**columns, "value": scan.values, "sigma": scan.sigmas}, scan.time)
