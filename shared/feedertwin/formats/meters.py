"""The meters that a table names, each checked against the network once."""

from collections.abc import Callable

import numpy as np

from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.points import Locator
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, MeterError
from feedertwin.formats.tables import cells
from feedertwin.formats.tables.reader import Batch
from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Floats, Ints, ints
from feedertwin.numerics.labels import factorise

LIMIT_METERS = 1_000_000
_STATES = {"closed": 1.0, "close": 1.0, "fechado": 1.0, "open": 0.0, "opened": 0.0, "aberto": 0.0}


def state_word(word: str) -> float | None:
    return _STATES.get(word.lower())


class MeterBook:
    """Numbers the meters in order of first appearance."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.meters: list[Meter] = []
        self._locator = Locator(network)
        self._by_cells: dict[tuple[object, ...], int] = {}
        self._by_meter: dict[Meter, int] = {}
        self._declarable: set[int] = set()
        self._is_setting = np.zeros(0, dtype=bool)

    def numbers(self, batch: Batch, id_column: str = "id") -> Ints:
        """The meter of each row."""
        columns = [batch.cells(name) for name in (id_column, "kind", "element", "phase", "terminal")]
        distinct, codes = factorise(list(zip(*columns, strict=True)))
        for code, key in enumerate(distinct):
            if key not in self._by_cells:
                try:
                    self._by_cells[key] = self._add(*map(cells.text, key))
                except MeterError as error:
                    column = id_column if error.field == "id" else error.field
                    raise batch.error((codes == code).argmax(), column, error.problem) from None
        if len(self._is_setting) < len(self.meters):
            new = [meter.kind in SETTING_KINDS for meter in self.meters[len(self._is_setting) :]]
            self._is_setting = np.append(self._is_setting, new)
        return ints([self._by_cells[key] for key in distinct])[codes]

    def _add(self, name: str, kind: str, element: str, phase: str, terminal: str) -> int:
        end = cells.number(terminal.replace(",", ".") or "1", ".")
        if not (end.is_integer() and 0 < end < 100):
            raise MeterError(name, "terminal", f"{terminal!r} is not a terminal; use 1 or 2")
        if not element:
            raise MeterError(name, "element", "the cell is empty; name an element, such as line.650632")
        meter = Meter(name, kind, element, phase, int(end))
        if meter not in self._by_meter:
            if len(self.meters) >= LIMIT_METERS:
                raise MeterError(name, "id", f"more than {LIMIT_METERS:,} meters; a meter keeps its id in every scan")
            (self._locator.check_setting if meter.kind in SETTING_KINDS else self._locator.locate)(meter)
            self._by_meter[meter] = len(self.meters)
            self.meters.append(meter)
        return self._by_meter[meter]

    def check(
        self, numbers: Ints, values: Floats, sigmas: Floats, error: Callable[[int, str, str], InputError]
    ) -> None:
        """Refuse what the estimator would refuse in these readings. `error` takes a place, a field and a problem."""
        setting = self._is_setting[numbers]
        places = np.flatnonzero(setting)
        _, first = np.unique(numbers[places] + 1j * values[places], return_index=True)
        for place in np.sort(places[first]).tolist():
            try:
                self.network.check_setting(self.meters[numbers[place]].element, float(values[place]))
            except InputError as cause:
                raise error(place, "value", str(cause)) from None
        for place in np.flatnonzero(sigmas < 0)[:1].tolist():
            raise error(place, "sigma", f"a sigma cannot be negative, and this is {sigmas[place]:g}")
        declared = (sigmas == 0) & ~setting
        if new := sorted(set(numbers[declared].tolist()) - self._declarable):
            allowed = Plan(self.network, tuple(self.meters[k] for k in new)).can_declare[: len(new)]
            for place in np.flatnonzero(declared & np.isin(numbers, ints(new)[~allowed]))[:1].tolist():
                problem = "a sigma of 0 declares a generator's p or q; give a reading its accuracy, or leave it empty"
                raise error(place, "sigma", problem)
            self._declarable.update(new)
