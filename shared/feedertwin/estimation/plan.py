"""A set of meters compiled against a network, and one scan's readings in its order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feedertwin.errors import InputError
from feedertwin.estimation.points import Locator, Point
from feedertwin.estimation.probes import ACROSS, I_ANGLE, I_SIZE, KIND_CODES, V_ANGLE, P, Probes, Q, Term, V
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, MeterError, Scan
from feedertwin.network.elements import Generator
from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values, ints

# A default sigma is the root sum of squares of a share of the reading and a floor. The shares are a third of the
# accuracy classes 1 % and 3 %. The floor of a current or a power is that of _FLOOR_A in each conductor.
_SHARE = {V: 0.01 / 3, I_SIZE: 0.01, P: 0.01, Q: 0.01}
_FLOOR = {V: 1e-3, V_ANGLE: np.radians(0.1), I_ANGLE: np.radians(0.5)}
_FLOOR_A = 0.1
_SET_POINT_SIGMA_PU = 2e-3
_LEAST_SIGMA = 1e-6  # of the floor: under it a meter would be a second, conflicting, exact constraint


@dataclass(frozen=True, eq=False)
class Readings:
    """By row of the plan, in per unit."""

    value: Floats
    sigma: Floats
    present: Bools
    declared: Bools  # not readings but hypotheses; never `present`
    settings: dict[str, float]


@dataclass(frozen=True, eq=False)
class Binding:
    """Where the meters of a scan are in a plan."""

    meters: tuple[Meter, ...]
    places: Ints
    rows: Ints
    settings: list[int]  # places


class Plan:
    """The rows of h: the meters, then the set points of voltage-controlled generators, then the ACROSS rows."""

    def __init__(self, network: Network, meters: tuple[Meter, ...]) -> None:
        self.network = network
        self.meters = tuple(dict.fromkeys(meter for meter in meters if meter.kind not in SETTING_KINDS))
        self.row_of = {meter: row for row, meter in enumerate(self.meters)}
        self._locator = Locator(network)
        self._binding: Binding | None = None
        points = [self._locator.locate(meter) for meter in self.meters]
        kinds = [KIND_CODES[meter.kind] for meter in self.meters]

        held = [(i, d.v_set_pu) for i, d in enumerate(network.devices) if isinstance(d, Generator) and d.v_set_pu]
        self.set_points = len(points) + np.arange(len(held))
        points += [self._set_point(device) for device, _ in held]
        kinds += [V] * len(held)
        self.currents = ints([row for row, kind in enumerate(kinds) if kind == I_SIZE])
        self.across = len(points) + np.arange(len(self.currents))
        points += [points[row] for row in self.currents]
        kinds += [ACROSS] * len(self.currents)

        self.probes = Probes.build(network, [(kind, point.terms) for kind, point in zip(kinds, points, strict=True)])
        self.kind = self.probes.kind
        self.per_unit = np.array([point.per_unit for point in points], dtype=float)
        self.bus = ints([point.bus for point in points])
        self.device = ints([point.device for point in points])
        self.branch = ints([point.branch for point in points])
        self.angles = np.flatnonzero((self.kind == V_ANGLE) | (self.kind == I_ANGLE))
        self.is_power = (self.kind == P) | (self.kind == Q)
        self.on_generator = self.device >= len(network.feeder.loads)
        self.on_customer = (self.branch < 0) & self.is_power & ~self.on_generator
        amperes = _FLOOR_A * network.nodes.bus_base_v[self.bus] / network.base_va
        self._floor = np.array([_FLOOR.get(kind, floor) for kind, floor in zip(kinds, amperes, strict=True)], float)
        self._share = np.array([_SHARE.get(kind, 0.0) for kind in kinds], dtype=float)
        self._targets = np.array([target for _, target in held], dtype=float)
        # The legs that a row sums, where it is nothing but whole legs: only such a row can be declared.
        self.declarable = {
            row: [term.legs[0][0] for term in points[row].terms]
            for row in np.flatnonzero(self.on_generator & self.is_power).tolist()
            if all(self._is_leg(term) for term in points[row].terms)
        }

    def __len__(self) -> int:
        return len(self.kind)

    def _is_leg(self, term: Term) -> bool:
        return len(term.legs) == 1 and term.tail == self.network.legs.tail[term.legs[0][0]]

    def _set_point(self, device: int) -> Point:
        legs, own = self.network.legs, self.network.legs.of(device)
        terms = [Term(int(legs.head[k]), int(legs.tail[k]), gain=1 / (len(own) * legs.rated_pu[k])) for k in own]
        return Point(terms, 1.0, int(self.network.device_bus[device]), device=device)

    @cached_property
    def labels(self) -> list[Values]:
        """The meters' ids, kinds, elements and phases."""
        fields = "id", "kind", "element", "phase"
        table = np.array([[getattr(meter, name) for meter in self.meters] for name in fields], dtype=object)
        table.flags.writeable = False  # every estimate shares it
        return list(table)

    @cached_property
    def can_declare(self) -> Bools:
        return np.isin(np.arange(len(self)), list(self.declarable))

    def covers(self, meters: tuple[Meter, ...]) -> bool:
        if self._binding is not None and (meters is self._binding.meters or meters == self._binding.meters):
            return True
        return all(meter in self.row_of or meter.kind in SETTING_KINDS for meter in meters)

    def bind(self, meters: tuple[Meter, ...]) -> Binding:
        if self._binding is not None and (meters is self._binding.meters or meters == self._binding.meters):
            return self._binding
        seen: set[str] = set()
        settings = [place for place, meter in enumerate(meters) if meter.kind in SETTING_KINDS]
        for place, meter in enumerate(meters):
            if meter.id.lower() in seen:
                raise MeterError(meter.id, "id", f"the id {meter.id} comes twice in one scan", place)
            seen.add(meter.id.lower())
        for place in settings:
            self._locator.check_setting(meters[place])
        places = np.setdiff1d(np.arange(len(meters)), settings)
        self._binding = Binding(meters, places, ints([self.row_of[meters[k]] for k in places.tolist()]), settings)
        return self._binding

    def read(self, scan: Scan) -> Readings:
        binding, n = self.bind(scan.meters), len(self)
        value, sigma, present = np.zeros(n), np.full(n, np.nan), np.zeros(n, dtype=bool)
        value[binding.rows], sigma[binding.rows] = scan.values[binding.places], scan.sigmas[binding.places]
        present[binding.rows] = True
        value *= self.per_unit
        sigma *= np.abs(self.per_unit)
        declared = sigma == 0
        if declared.any():
            present &= ~declared
            for row in np.flatnonzero(declared & ~self.can_declare)[:1]:
                meter = self.meters[row]
                problem = "a sigma of 0 declares the p or q of a generator, or of its legs; a reading needs more"
                raise MeterError(meter.id, "sigma", problem, scan.meters.index(meter))
        sigma = np.where(sigma > 0, np.maximum(sigma, _LEAST_SIGMA * self._floor), self.default_sigma(value))
        if len(self.set_points):
            told = self.device[(present | declared) & (self.kind == Q)]
            value[self.set_points], sigma[self.set_points] = self._targets, _SET_POINT_SIGMA_PU
            present[self.set_points] = ~np.isin(self.device[self.set_points], told)
        return Readings(value, sigma, present, declared, self._settings(scan, binding.settings))

    def default_sigma(self, value: Floats) -> Floats:
        return np.asarray(np.sqrt((self._share * value) ** 2 + self._floor**2))

    def _settings(self, scan: Scan, places: list[int]) -> dict[str, float]:
        settings: dict[str, float] = {}
        for place in places:
            meter, value = scan.meters[place], float(scan.values[place])
            try:
                self.network.check_setting(meter.element, value)
                if settings.setdefault(meter.element, value) != value:
                    raise InputError(f"{meter.element} is given two states in one scan")
            except InputError as error:
                raise MeterError(meter.id, "value", str(error), place) from None
        return settings
