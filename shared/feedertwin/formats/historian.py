"""Historians' exports: point maps, which say what each tag measures, and quality flags."""

import math
import re
from collections import Counter
from collections.abc import Collection
from os import PathLike

import numpy as np

from feedertwin.estimation.plan import Plan
from feedertwin.estimation.telemetry import SETTING_KINDS
from feedertwin.formats.meters import MeterBook, state_word
from feedertwin.formats.tables import cells
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.formats.tables.header import Layout, column_name
from feedertwin.formats.tables.reader import Batch, TableFile
from feedertwin.numerics.arrays import Bools, Floats, Ints

_POINT_MAP = Layout("points", ("tag", "kind", "element", "phase"), ("terminal", "scale", "accuracy", "sigma"))
_GOOD = re.compile(r"|(good|ok|valid|normal|bom|boa|v[aá]lid[oa])\b.*|g|19[2-9]|2[01]\d")
_BAD = re.compile(
    r"(bad|invalid|inv[aá]lid|uncertain|questionable|suspe|stale|old|fail|comm|error|offline|not |no |ruim|falha"
    r"|substituted|estimated|manual|overflow|out of|i/o).*|[2-9]|[1-9]\d|1[0-8]\d|19[01]"
)
_QUALITY_SUFFIX = re.compile(r"(.+?)[ ._:/(\[-]+(quality|qual|flag|status|q)[)\]]?")
_SIGMAS_IN_ACCURACY = 3


class PointMap:
    """A table of tags. Its meters take the first numbers of the book, in the table's order."""

    def __init__(self, path: str | PathLike[str], book: MeterBook, dialect: Dialect | None) -> None:
        self.table = table = TableFile(path, [_POINT_MAP], dialect)
        table.numeric = ["scale", "accuracy", "sigma"]
        self.number: dict[str, int] = {}
        parts = []
        for batch in table.batches():
            for place, tag in enumerate(batch.cells("tag")):
                if column_name(tag) in self.number:
                    raise batch.error(place, "tag", f"the tag {cells.text(tag)} comes twice")
                self.number[column_name(tag)] = len(self.number)
            numbers = book.numbers(batch, "tag")
            scale, sigma = batch.numbers("scale", optional=True), batch.numbers("sigma", optional=True)
            accuracy = batch.numbers("accuracy", optional=True, words=_per_cent)
            batch.refuse(scale == 0, "scale", "a scale of 0 would erase the readings; leave it empty for 1")
            batch.refuse((accuracy <= 0) | (accuracy > 100), "accuracy", "{} is not a per cent above 0 and up to 100")
            batch.refuse(~np.isnan(accuracy + sigma), "sigma", "give an accuracy or a sigma, not both")
            readable = np.flatnonzero([book.meters[k].kind not in SETTING_KINDS for k in numbers.tolist()])
            own = batch.only(np.isin(np.arange(len(batch)), readable))
            book.check(numbers[readable], np.zeros(len(own)), sigma[readable], own.error)
            parts.append([np.nan_to_num(scale, nan=1.0), accuracy, sigma])
        self.scale, accuracy, self._sigma = np.concatenate(parts, axis=1)
        self.is_status = np.array([meter.kind == "status" for meter in book.meters])

        # An accuracy is a share of the reading, but no instrument is exact at zero.
        plan = Plan(book.network, tuple(book.meters))
        floors = plan.default_sigma(np.zeros(len(plan))) / np.abs(plan.per_unit)
        self._share = accuracy / 100 / _SIGMAS_IN_ACCURACY
        self._floor = np.full(len(accuracy), np.nan)
        for k, meter in enumerate(book.meters):
            if meter.kind.endswith("angle"):
                self._floor[k] = math.degrees(self._share[k])  # as a synchrophasor's total vector error
                self._share[k] *= 0.0
            elif meter.kind not in SETTING_KINDS:
                self._floor[k] = floors[plan.row_of[meter]] * (0.1 if meter.kind == "v" else 1.0)

    def readings(self, batch: Batch, column: str, numbers: Ints) -> tuple[Floats, Floats]:
        """Values and sigmas in the kinds' units. A value is NaN where a historian wrote nothing, or "Comm Fail"."""
        values = batch.numbers(column, optional=True, words=no_reading) * self.scale[numbers]
        status = np.flatnonzero(self.is_status[numbers] & np.isnan(values)).tolist()
        words = batch.text(column) if status else []
        for place in status:
            values[place] = state_word(words[place])
            if words[place].lower() in ("on", "off", "true", "false"):
                raise batch.error(place, column, f"{words[place]!r} may mean either state; use 1 or closed, 0 or open")
        relative = np.maximum(self._share[numbers] * np.abs(values), self._floor[numbers])
        return values, np.where(np.isnan(self._sigma[numbers]), relative, self._sigma[numbers])

    def quality_columns(self, names: list[str]) -> dict[str, str]:
        """By tag, the column named after it that holds its flags."""
        matches = (_QUALITY_SUFFIX.fullmatch(name) for name in names if name not in self.number)
        return {match[1]: match[0] for match in matches if match and match[1] in self.number}


def _per_cent(word: str) -> float | None:
    value = cells.number(word.removesuffix("%").replace(",", "."), ".")
    return value if word.endswith("%") and math.isfinite(value) else None


def no_reading(word: str) -> float | None:
    """Text with digits in it is more likely a damaged number than a historian's word for none."""
    return None if re.search(r"\d", word) and not word.startswith(("#", "[")) else math.nan


class Quality:
    """Tells good flags from bad ones: common words and OPC DA's codes, or else the flags that the user calls good."""

    def __init__(self, good: Collection[str] | None) -> None:
        self._good = None if good is None else {flag.strip().lower() for flag in good}
        self.refused: Counter[str] = Counter()
        self._opc = False
        self._zero: Exception | None = None

    def usable(self, batch: Batch, column: str) -> Bools:
        if column not in batch.table:
            return np.ones(len(batch), dtype=bool)
        good, words = batch.convert(column, self._is_good).astype(bool), batch.text(column)
        self.refused.update(words[place] for place in np.flatnonzero(~good).tolist())
        if self._good is None and self._zero is None and "0" in words:
            self._zero = batch.error(words.index("0"), column, _unknown("0"))
        return good

    def finish(self) -> None:
        """0 is bad in OPC DA and good in OPC UA, so it is only understood beside the former's 192."""
        if self._zero is not None and not self._opc:
            raise self._zero

    def _is_good(self, word: str) -> bool:
        flag = word.lower()
        if self._good is not None:
            return not flag or flag in self._good
        if _GOOD.fullmatch(flag.replace("_", " ")):
            self._opc |= flag.isdigit()
            return True
        if flag == "0" or _BAD.fullmatch(flag.replace("_", " ")):
            return False
        raise ValueError(_unknown(word))


def _unknown(flag: str) -> str:
    return f"the quality flag {flag!r} may mean good or bad; list the good flags with --good-quality"
