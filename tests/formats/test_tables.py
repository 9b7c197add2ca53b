"""One table, saved in many ways, read through `read_scans`."""

import csv
import gzip
import io
import zipfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import polars as pl
import pytest

from damage import assert_damage_is_refused_or_harmless
from feedertwin import InputError, read_scans
from feedertwin.formats.tables import reader, sources
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.times import parse_time
from feedertwin.network.network import Network
from feedertwin.simulation.published import ieee13

NETWORK = Network(ieee13())
HEADER = ["time", "id", "kind", "element", "terminal", "phase", "value", "sigma"]
ONE, TWO = datetime(2024, 1, 18, 19, 7, 30), datetime(2024, 1, 18, 19, 22, 30)
ROWS = [
    [ONE, "saída a", "p", "line.650632", 1, "a", 1251.917, 8.25],
    [ONE, "v", "v", "bus.632", None, "b", 2401.5, None],
    [TWO, "saída a", "p", "line.650632", 1, "a", -0.5, 8.0],
]


def text(rows=(HEADER, *ROWS), delimiter=",", cell=str, **options):
    out = io.StringIO()
    cells = [["" if item is None else cell(item) for item in row] for row in rows]
    csv.writer(out, delimiter=delimiter, **{"lineterminator": "\n", **options}).writerows(cells)
    return out.getvalue()


def cells_of(kind, write):
    return lambda item: write(item) if isinstance(item, kind) else str(item)


def read(tmp_path, content, feeder=NETWORK, **options):
    path = tmp_path / "m.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_scans(path, feeder, **options)


def assert_is_the_table(scans):
    found = [
        (s.time, m.id, m.element, v, e) for s in scans for m, v, e in zip(s.meters, s.values, s.sigmas, strict=True)
    ]
    np.testing.assert_equal(found, [(r[0], r[1], r[3], r[6], r[7] or np.nan) for r in ROWS])


BRAZILIAN = cells_of(float, lambda x: f"{x:,}".translate(str.maketrans(",.", ".,")))
FORMS = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "two encodings": text().encode().replace("í".encode(), b"\xed", 1),
    "separate accents": text().replace("í", "i\u0301"),
    "semicolons": text(delimiter=";"),
    "tabs in UTF-16": text(delimiter="\t").encode("utf-16"),
    "decimal commas and thousands points": text(delimiter=";", cell=BRAZILIAN),
    "quoted decimal commas": text(cell=BRAZILIAN),
    "thousands commas": text(cell=cells_of(float, "{:,}".format)),
    "thousands spaces": text(cell=cells_of(float, lambda x: f"{x:,}".replace(",", "\xa0"))),
    "exponents": text(cell=cells_of(float, "{:E}".format)),
    "capitals": text([[name.upper() for name in HEADER], *ROWS]).replace("line.", "LINE."),
    "reversed columns": text([row[::-1] for row in (HEADER, *ROWS)]),
    "extra columns": text([["note", *row, None] for row in (HEADER, *ROWS)]),
    "padding": text(cell=" {} ".format),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "old Mac lines": text(lineterminator="\r"),
    "no last line end": text(lineterminator="\r\n").rstrip(),
    "title": "sep=;\nExport of 18/01/2024, feeder 13\n\n" + text(delimiter=";"),
    "blank rows": text([HEADER, [], ROWS[0], [None] * 8, ["  "], *ROWS[1:], []]),
    "two files joined": text([HEADER, *ROWS[:2], HEADER, ROWS[2]]),
    "unsorted": text([HEADER, ROWS[2], *ROWS[:2]]),
    "short rows": text().replace(",\n", "\n"),
    **{
        form: text(cell=cells_of(datetime, f"{{:{form}}}".format))
        for form in ("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S", "%d-%b-%Y %H:%M:%S")
    },
    "date apart": text([["date", *HEADER], *([f"{r[0]:%d/%m/%Y}", r[0].time(), *r[1:]] for r in ROWS)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_saved_any_way_reads_the_same(tmp_path, form):
    assert_is_the_table(read(tmp_path, FORMS[form]))


def workbook(*sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def test_workbook_is_read_from_the_sheet_that_has_the_table(tmp_path):
    assert_is_the_table(read(tmp_path, workbook([["Read me"]], [["Title"], [], HEADER, *ROWS])))


def test_workbook_errors_give_the_sheets_own_row(tmp_path):
    rows = [[], [], [None, *HEADER], [None, *ROWS[0][:6], "much", 1]]
    with pytest.raises(InputError, match="sheet Sheet1, row 4, column value: 'much'"):
        read(tmp_path, workbook(rows))


def test_damage_to_a_workbook_is_refused(tmp_path):
    def values(data):
        return [(scan.time, scan.meters[0].id, *scan.values) for scan in read(tmp_path, data)]

    data = workbook([HEADER, *([ONE + timedelta(minutes=k), *ROWS[0][1:6], 1000 + 7 * k, 1] for k in range(60))])
    assert_damage_is_refused_or_harmless(data, values, range(0, len(data), 5))


def test_a_parquet_time_beyond_the_calendar_is_refused(tmp_path):
    out = io.BytesIO()
    pl.DataFrame(ROWS, HEADER, orient="row").with_columns(time=pl.lit(2**58).cast(pl.Datetime)).write_parquet(out)
    with pytest.raises(InputError, match=r"m\.csv is not a Parquet file that can be read"):
        read(tmp_path, out.getvalue())


def test_parquet_keeps_its_types(tmp_path):
    out = io.BytesIO()
    pl.DataFrame(ROWS, HEADER, orient="row").with_columns(pl.col("value").cast(pl.Float32)).write_parquet(out)
    assert_is_the_table(read(tmp_path, out.getvalue()))


def with_value(value, delimiter=",", time="2024-01-18T19:07:30"):
    return text([HEADER, [time, "p", "p", "line.650632", 1, "a", value, None]], delimiter)


REFUSALS = {
    "is empty": "",
    "header but no rows": text([HEADER]),
    "row 1: the header has no column value .there is 'valeu'": text().replace("value", "valeu"),
    "column value: the header has this column twice": text().replace("sigma", "value"),
    "has no header": bytes(range(256)) * 4,
    "gzip": gzip.compress(text().encode()),
    "not a workbook": b"PK\x03\x04 and no more",
    "not a Parquet file": b"PAR1 and no more",
    "both hold measurements": workbook([HEADER, *ROWS], [HEADER, *ROWS]),
    "row 2, column value: '1,234' is ambiguous": with_value("1,234"),
    "row 2, column value: '1.234' is ambiguous": with_value("1.234", ";"),
    "row 4, column value: '-0.5' does not fit.*row 3 has 2401,5": text(delimiter=";")
    .replace("2401.5", "2401,5")
    .replace("1251.917", "1251"),
    "row 2: it has 9 cells.*decimal comma": with_value("12").replace(",12,", ",12,5,"),
    "row 2, column time: '01/02/2024 10:00' is ambiguous": with_value(1, time="01/02/2024 10:00"),
    "row 2, column time: '2024-02-30 10:00' is not a date": with_value(1, time="2024-02-30 10:00"),
    "row 2, column value: '1_0' is not": with_value("1_0"),
    "row 3: a quote": text().replace(",2401.5", ',"2401.5'),
    "row 4: it ends after 7 of 8 cells": text()[:-7],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_broken_or_ambiguous_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(InputError, match=f"m.csv.*{message}"):
        read(tmp_path, REFUSALS[message])


def test_options_settle_what_the_file_does_not(tmp_path):
    content = with_value("1,234", time="01/02/2024 10:00")
    (scan,) = read(tmp_path, content, dialect=Dialect(decimal="comma", dates="day-first"))
    assert (scan.values[0], scan.time.month) == (1.234, 2)
    (scan,) = read(tmp_path, content, dialect=Dialect(decimal="point", dates="month-first"))
    assert (scan.values[0], scan.time.month) == (1234, 1)


def test_a_late_row_settles_the_early_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BATCH_CELLS", 8)
    days = [("01/02", "1.234"), ("02/02", "7"), ("03/02", "7"), ("13/02", "0,5")]
    rows = [[f"{day}/2024 10:00", "p", "p", "line.650632", 1, "a", value, None] for day, value in days]
    first = next(iter(read(tmp_path, text([HEADER, *rows], ";"))))
    assert (first.time, first.values[0]) == (datetime(2024, 2, 1, 10), 1234)


def test_a_misspelt_optional_column_and_a_guessed_encoding_are_noted(tmp_path):
    notes = " ".join(read(tmp_path, text().replace("sigma", "sigmas").encode("cp1252")).notes)
    assert "did you mean sigma?" in notes
    assert "Windows-1252" in notes


def test_limits_are_refused_before_the_rows_are_read(tmp_path, monkeypatch):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<worksheet><dimension ref="A1:XFD1048576"/>')
    with pytest.raises(InputError, match="reaches cell XFD1048576"):
        read(tmp_path, out.getvalue())
    monkeypatch.setattr(sources, "LIMIT_BYTES", 10)
    with pytest.raises(InputError, match="the limit is"):
        read(tmp_path, text())


@pytest.mark.parametrize(
    ("word", "moment"),
    [
        ("45309.75", datetime(2024, 1, 18, 18)),
        ("1705600800", datetime(2024, 1, 18, 18, tzinfo=UTC)),
        ("18/01/2024 15:00 -03:00", datetime(2024, 1, 18, 18, tzinfo=UTC)),
        ("17/01/2024 24:00", datetime(2024, 1, 18)),
        ("Jan 18, 2024 12:05 AM", datetime(2024, 1, 18, 0, 5)),
        ("18 fev 2024", datetime(2024, 2, 18)),
    ],
)
def test_other_spellings_of_a_time(word, moment):
    assert parse_time(word) == moment


def at_times(*times):
    return text([HEADER, *([time, "p", "p", "line.650632", 1, "a", k, None] for k, time in enumerate(times))])


CHICAGO = Network(replace(ieee13(), time_zone="America/Chicago"))


def test_times_come_back_as_the_feeders_own(tmp_path):
    scans = read(tmp_path, at_times("2024-07-01T18:00:00Z", "2024-07-01T12:00"), CHICAGO)
    assert [scan.time.isoformat() for scan in scans] == ["2024-07-01T12:00:00-05:00", "2024-07-01T13:00:00-05:00"]


def test_the_hour_that_comes_twice_gives_scans_of_its_own(tmp_path):
    instants = [datetime(2024, 11, 3, 5, tzinfo=UTC) + timedelta(minutes=30 * k) for k in range(8)]
    clocks = [instant.astimezone(ZoneInfo("America/Chicago")).replace(tzinfo=None) for instant in instants]
    scans = list(read(tmp_path, at_times(*clocks), CHICAGO))
    assert [scan.time.astimezone(UTC) for scan in scans] == instants
    assert [scan.values[0] for scan in scans] == list(range(8))


def test_times_that_cannot_be_placed_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column time: .* does not exist in America/Chicago"):
        read(tmp_path, at_times("2024-03-10T02:30"), CHICAGO)
    with pytest.raises(InputError, match="row 3, column time: some times have a zone"):
        read(tmp_path, at_times("2024-03-10T02:30", "2024-03-10T03:30Z"))
