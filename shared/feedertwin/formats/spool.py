"""Readings sorted by time on disk, so that a file of any length and in any order takes the same memory."""

import sqlite3
import weakref
from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from feedertwin.errors import FeedertwinError
from feedertwin.numerics.arrays import Floats, Ints, Values

_READING = np.dtype([("meter", "i4"), ("offset", "i4"), ("row", "i8"), ("value", "f8"), ("sigma", "f8")])


class Spool:
    def __init__(self) -> None:
        # Without a name SQLite keeps a small cache, and beyond it a temporary file that nothing else can see.
        self._store = sqlite3.connect("", check_same_thread=False)
        self._store.execute("CREATE TABLE readings (instant INTEGER, block BLOB)")
        self._store.execute("CREATE INDEX by_time ON readings (instant)")
        weakref.finalize(self, self._store.close)

    def add(self, instants: Ints, offsets: Ints, rows: Ints, meters: Ints, values: Floats, sigmas: Floats) -> None:
        order = np.argsort(instants, kind="stable")
        readings = np.rec.fromarrays([meters, offsets, rows, values, sigmas], dtype=_READING)[order].tobytes()
        times, starts = np.unique(instants[order], return_index=True)
        spans = pairwise((_READING.itemsize * np.append(starts, len(order))).tolist())
        blocks = zip(times.tolist(), (readings[first:last] for first, last in spans), strict=True)
        try:
            with self._store:
                self._store.executemany("INSERT INTO readings VALUES (?, ?)", blocks)
        except sqlite3.OperationalError as error:
            raise FeedertwinError(f"the readings cannot be sorted ({error}); point TMPDIR at a roomier disk") from None

    def __iter__(self) -> Iterator[tuple[int, Values]]:
        """Each instant with its readings, in the order they were added."""
        found = self._store.execute("SELECT instant, block FROM readings ORDER BY instant, rowid")
        for instant, blocks in groupby(found, itemgetter(0)):
            yield instant, np.frombuffer(b"".join(block for _, block in blocks), _READING)
