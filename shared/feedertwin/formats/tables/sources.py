"""Rows of cells from delimited text, workbooks and Parquet. A cell is text, or a value of the format's own types."""

import codecs
import csv
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain
from pathlib import Path
from typing import Any

from feedertwin.errors import InputError
from feedertwin.formats.files import check_file
from feedertwin.formats.text import encoding_of

Row = Sequence[Any]

LIMIT_BYTES = 8 << 30
LIMIT_WORKBOOK_BYTES = 1 << 30  # unpacked
LIMIT_WORKBOOK_CELLS = 50_000_000
LIMIT_PARQUET_CELLS = 2_000_000_000
LIMIT_COLUMNS = 100_000
_LIMIT_LINE = 1 << 24
_PARQUET_CELLS = 1_000_000  # read at a time
_END = "\uffff"  # a last line of our own: a quote that is never closed swallows it
_MIXED = "feedertwin.windows-1252"
_PACKED = {b"\x1f\x8b": "gzip", b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR", b"%PDF": "PDF"}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_MIXED, _as_windows_1252)


@dataclass(frozen=True)
class Source:
    """One way to read a file: a delimiter, or a sheet."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    sheet: str = ""
    encoding: str = ""
    longer_than: Callable[[int], bool] = lambda _: False  # told without parsing; a sheet's own limit is lower


def sources(path: Path, encoding: str | None) -> list[Source]:
    """The format is told by the content, whatever the file is called."""
    if path.exists() and not path.is_file() and not path.is_dir():
        raise InputError(f"{path} is not a regular file; a table is read more than once, so save it first")
    check_file(path, LIMIT_BYTES)
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return [Source(partial(_parquet, path), longer_than=lambda rows: _parquet_length(path) > rows)]
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _sheets(path)
    for mark, kind in _PACKED.items():
        if start.startswith(mark):
            raise InputError(f"{path} is a {kind} file; give the table as CSV, .xlsx or Parquet")
    found = encoding or encoding_of(path)
    # Files edited on two systems hold both, and Windows-1252 is hardly ever valid UTF-8 by chance.
    codec = "" if found == "cp1252" and not encoding else found
    return [Source(partial(_text, path, codec, mark), mark, "", found, partial(_has_lines, path)) for mark in ",;\t|"]


def _text(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with path.open(encoding=encoding or "utf-8", errors="replace" if encoding else _MIXED, newline="") as file:
        reader = csv.reader(
            chain(iter(partial(file.readline, _LIMIT_LINE), ""), [_END]), delimiter=delimiter, skipinitialspace=True
        )
        number = 0
        try:
            row = next(reader)
            for number, following in enumerate(reader, 1):  # noqa: B007
                yield row
                row = following
        except (csv.Error, UnicodeError) as error:
            cause = "a cell is too long, or a quote is never closed" if "limit" in str(error) else error
            raise InputError(f"{path} near row {number + 1}: {cause}") from None
    if row != [_END]:
        raise InputError(f'{path} row {number + 1}: a quote (") is opened and never closed')


def _has_lines(path: Path, limit: int) -> bool:
    if path.stat().st_size <= limit:
        return False
    with path.open("rb") as file:
        counts = accumulate(block.count(b"\n") for block in iter(partial(file.read, 1 << 22), b""))
        return any(count > limit for count in counts)


def _parquet_length(path: Path) -> int:
    import polars as pl

    return int(pl.scan_parquet(path.resolve(), glob=False).select(pl.len()).collect().item())


def ends_mid_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        return not file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _sheets(path: Path) -> list[Source]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_workbook(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    except InputError:
        raise
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not a workbook that can be read ({error}); unpack it or save it again") from None
    return [Source(sheet.iter_rows, sheet=sheet.name) for sheet in sheets if sheet.start is not None]


def _check_workbook(path: Path) -> None:
    """A sheet is held whole, as the rectangle around its cells, so one stray cell far away can fill the memory."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > LIMIT_WORKBOOK_BYTES:
            limit = f"the limit is {LIMIT_WORKBOOK_BYTES >> 20:,} MiB"
            raise InputError(f"{path} unpacks to {size >> 20:,} MiB, and {limit}; save it as CSV")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    corner = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet.read(4096))
                if corner:
                    columns = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(corner[1])))
                    if columns * int(corner[2]) > LIMIT_WORKBOOK_CELLS:
                        raise InputError(
                            f"{path}: a sheet reaches cell {(corner[1] + corner[2]).decode()}, and the limit is "
                            f"{LIMIT_WORKBOOK_CELLS:,} cells; delete stray cells, or save it as CSV"
                        )


def _parquet(path: Path) -> Iterator[Row]:
    import polars as pl

    try:
        frame = pl.scan_parquet(path.resolve(), glob=False)
        names, length = frame.collect_schema().names(), _parquet_length(path)
        if length * len(names) > LIMIT_PARQUET_CELLS:
            raise InputError(f"{path} has {length * len(names):,} cells, and the limit is {LIMIT_PARQUET_CELLS:,}")
        yield names
        # By way of text, single precision gives the 0.1 that was meant and not 0.10000000149.
        frame = frame.with_columns(pl.col(pl.Float32).cast(pl.String).cast(pl.Float64))
        step = _PARQUET_CELLS // max(len(names), 1) + 1
        for first in range(0, length, step):
            yield from frame.slice(first, step).collect().iter_rows()
    except InputError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, OverflowError, ValueError) as error:
        raise InputError(f"{path} is not a Parquet file that can be read: {str(error).splitlines()[0]}") from None
