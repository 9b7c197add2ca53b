"""What is believed of loads, generators and sources before any meter is read."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from feedertwin.estimation.parameters import Factor, Parameters
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.probes import P, Q
from feedertwin.network.elements import Generator
from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, ints, sum_by

FORECAST, DECLARED, METERED = range(3)

_LEG_CORRELATION = 0.9  # between the phases of one load
_LEAST_Q_SHARE = 0.2  # of P: even a load listed at unity power factor draws some reactive power
_POWER_FACTOR_SIGMA = 0.25  # of Q, where it comes from a curve: bills say nothing of a customer's power factor
_LEAST_LOAD_SHARE = 0.01  # of the mean load: one listed at zero may still draw something
_REACTIVE_SHARE = 0.5  # of the common sigma, for an error in every load's power factor
_CLASS_SHARE = 0.5  # of the common sigma, for an error in one class's curve
_PV_SIGMA, _PV_COMMON_SIGMA, _LEAST_PV_SHARE = 0.15, 0.3, 0.05
_BALANCED = 0.98  # the correlation between the phases of a generator that is not declared
_SOURCE_PU, _SOURCE_PHASE_PU = 0.02, 0.002
_SOURCE_RAD, _SOURCE_PHASE_RAD = math.radians(2.0), math.radians(0.05)

# A declared output is a prior this much narrower than the unit's range. That is exact for every practical purpose, and
# leaves its Lagrange multiplier and that multiplier's variance readable from θ.
_DECLARED_RATIO = 1e5
# How much wider other priors become when the meters refute them.
_LOAD_RATIO, _POWER_FACTOR_RATIO, _METERED_LOAD_RATIO, _SHARED_RATIO = 10.0, 2.0, 20.0, 5.0
_UNBALANCE_RATIO = 3.0
_VAGUE = 300.0  # times the nominal size, for a load without a pseudo-measurement


@dataclass(frozen=True, eq=False)
class Forecast:
    """The legs' nominal powers for one moment, in per unit. Where a sigma is NaN, the relative default holds."""

    mean: Complexes
    sigma_p: Floats | None = None
    sigma_q: Floats | None = None
    correlation: Floats | None = None  # by device
    classes: list[Complexes] = field(default_factory=list)  # each class factor's part of the mean, on its legs


@dataclass(frozen=True, eq=False)
class Prior:
    mean: Complexes  # s₀
    loading: Complexes  # the entries of L
    ratio: Floats  # by column, how much wider it becomes when released
    vague: Bools  # by column: so wide that it takes a degree of freedom from the meters
    role: Ints  # [2, devices], for P and Q

    def released(self, parameters: Parameters, groups: list[int]) -> "Prior":
        scale, vague = np.ones(parameters.size), self.vague.copy()
        for group in groups:
            columns = parameters.columns(group)
            scale[columns] = self.ratio[columns]
            vague[columns] |= self.ratio[columns] > 1
        return replace(self, loading=self.loading * scale[parameters.column], ratio=self.ratio / scale, vague=vague)


@dataclass(frozen=True, eq=False)
class _Widths:
    """A prior in the making: [2, legs] for P and Q, and [2, groups] for the correlation between a group's legs."""

    sigma: Floats
    ratio: Floats
    vague: Bools
    correlation: Floats


class Priors:
    """Builds each scan's prior, and builds it again only when the forecast or the set of meters changes."""

    def __init__(
        self, network: Network, load_sigma: float, common_sigma: float, classes: list[Factor] | None = None
    ) -> None:
        self.network = network
        self._load_sigma, self._common_sigma = load_sigma, common_sigma
        self.nominal = Forecast(network.legs.power)
        legs, devices = network.legs, network.devices
        self._is_pv = np.array([isinstance(d, Generator) and d.kind == "pvsystem" for d in devices], dtype=bool)
        self._holds = np.array([isinstance(d, Generator) and d.v_set_pu is not None for d in devices], dtype=bool)
        rating = np.array([(d.rating_kva or 0.0) if isinstance(d, Generator) else 0.0 for d in devices], dtype=float)
        size = np.abs(legs.power[: legs.n_device_legs])
        self._rating = np.maximum((rating * 1e3 / network.base_va / np.diff(legs.start))[legs.device], size)

        factors: list[Factor] = []
        self._feeders: list[Ints] = []
        self._classes = (classes or []) if common_sigma else []
        self._pv = np.flatnonzero(self._is_pv[legs.device] & bool(common_sigma))
        if common_sigma and legs.n_load_legs:
            root = network.circuit().tree.root[network.device_bus[legs.device[: legs.n_load_legs]]]
            heads = network.nodes.bus[network.source_nodes]
            root = np.where(np.isin(root, heads), root, heads[0])
            for head in np.unique(root):
                self._feeders.append(np.flatnonzero(root == head))
                name = network.nodes.bus_names[head]
                factors += [Factor(f"all_{part}.{name}", self._feeders[-1]) for part in ("load", "reactive_load")]
        factors += [*self._classes, *([Factor("all_pv", self._pv)] if len(self._pv) else [])]
        self.parameters = Parameters(network, factors)
        self._kept: tuple[Forecast, Plan, bytes, Prior] | None = None

    def prior(self, forecast: Forecast, plan: Plan, readings: Readings, pseudo: Bools | None = None) -> Prior:
        """`pseudo` [2, legs] marks the pseudo-measurements that may be used; by default all of them."""
        key = readings.present.tobytes() + readings.declared.tobytes() + (b"" if pseudo is None else pseudo.tobytes())
        if self._kept is None or self._kept[:3] != (forecast, plan, key):
            self._kept = forecast, plan, key, self._build(forecast, plan, readings, pseudo)
        prior = self._kept[3]
        return replace(prior, mean=_declare(prior.mean, plan, readings)) if readings.declared.any() else prior

    def roles(self, plan: Plan, readings: Readings) -> Ints:
        n_loads = len(self.network.feeder.loads)
        role = np.full((2, len(self.network.devices)), FORECAST)
        role[:, n_loads:] = np.where(self._is_pv[n_loads:], FORECAST, DECLARED)
        role[1, self._holds] = METERED
        read = readings.present & (plan.device >= 0)
        read[plan.set_points] = False
        declared = plan.device[readings.declared]
        role[:, declared] = np.where(self._holds[declared], [[DECLARED], [METERED]], DECLARED)
        role[:, plan.device[read & plan.on_generator]] = METERED
        for part, kind in enumerate((P, Q)):
            role[part, plan.device[read & (plan.kind == kind)]] = METERED
            role[part, plan.device[readings.declared & (plan.kind == kind)]] = DECLARED
        return role

    def deviations(self, forecast: Forecast) -> Floats:
        """The loads' own sigmas [2, load legs]."""
        n = self.network.legs.n_load_legs
        p, q = np.abs(forecast.mean[:n].real), np.abs(forecast.mean[:n].imag)
        p = np.maximum(p, _LEAST_LOAD_SHARE * p.mean()) if n else p
        sigma: Floats = self._load_sigma * np.stack([p, np.maximum(q, _LEAST_Q_SHARE * p)])
        if forecast.sigma_p is not None and forecast.sigma_q is not None:
            sigma_q = np.hypot(forecast.sigma_q[:n], _POWER_FACTOR_SIGMA * q)
            given = np.stack([forecast.sigma_p[:n], np.maximum(sigma_q, _LEAST_Q_SHARE * forecast.sigma_p[:n])])
            sigma = np.where(np.isnan(given), sigma, np.maximum(given, 1e-3 * sigma))
        return sigma

    def _build(self, forecast: Forecast, plan: Plan, readings: Readings, pseudo: Bools | None) -> Prior:
        network, parameters, mean = self.network, self.parameters, forecast.mean
        role, shape, loads = self.roles(plan, readings), (2, len(mean)), slice(network.legs.n_load_legs)
        rho = np.full((2, parameters.n_units), _LEG_CORRELATION)
        own = _Widths(np.zeros(shape), np.ones(shape), np.zeros(shape, dtype=bool), rho)
        reach = self._reach(mean, _declare(mean, plan, readings))
        self._set_loads(own, forecast, role)
        self._set_generators(own, mean, role, reach)
        self._set_sources(own)
        if pseudo is None:
            self._narrow_unbalance(own, plan, readings)
        else:
            self._withhold(own, pseudo, mean, role, reach)

        n_device = network.legs.n_device_legs
        spread = own.sigma * np.concatenate([np.ones(n_device), mean[n_device:]]) * np.array([[1.0], [1.0j]])
        if pseudo is None:
            # The same covariance on other axes, size and power factor, so that each can be released on its own terms.
            p, q = spread[0, loads], spread[1, loads] * np.where(mean[loads].real * mean[loads].imag < 0, -1.0, 1.0)
            spread[:, loads] = np.stack([p + q, p - q]) / math.sqrt(2)
        shared = [part * (pseudo is None) for part in self._common_factors(forecast, role)]
        ratios = parameters.by_column(own.ratio)
        ratios[parameters.group_start[parameters.n_units] :] = _SHARED_RATIO if pseudo is None else 1.0
        ratios[parameters.offset] = 1.0
        vague = parameters.by_column(own.vague.astype(float)) > 0
        vague[parameters.offset] = readings.present[plan.angles].any()
        return Prior(mean, parameters.loading(spread, own.correlation, shared), ratios, vague, role)

    def _unrated(self, mean: Complexes) -> float:
        """The size that is assumed of a leg about which nothing is known."""
        return max(float(np.abs(mean[: self.network.legs.n_load_legs]).sum()) / 3, 1e5 / self.network.base_va)

    def _typical(self, mean: Complexes) -> float:
        n = self.network.legs.n_load_legs
        return float(np.abs(mean[:n]).mean()) if n else 0.0

    def _reach(self, mean: Complexes, declared: Complexes) -> Floats:
        """By generator leg, the most that it may produce."""
        units = self.network.legs.of_generators
        reach = np.maximum(self._rating[units], np.abs(declared[units]))
        return np.where(reach > 0, reach, self._unrated(mean))

    def _set_loads(self, own: _Widths, forecast: Forecast, role: Ints) -> None:
        legs, loads = self.network.legs, slice(self.network.legs.n_load_legs)
        if (given := forecast.correlation) is not None:
            own.correlation[:, : len(given)] = np.where(np.isnan(given), _LEG_CORRELATION, given)
        # A load's sigma is that of its total, so legs that are not wholly correlated each need a little more.
        k = np.diff(legs.start)[legs.device[loads]]
        defaulted = True if forecast.sigma_p is None else np.isnan(forecast.sigma_p[loads])
        apart = np.where(defaulted, np.sqrt((1 + (k - 1) * _LEG_CORRELATION) / k), 1.0)
        own.sigma[:, loads], typical = self.deviations(forecast) / apart, self._typical(forecast.mean)
        widest = np.maximum(_METERED_LOAD_RATIO, typical / np.maximum(own.sigma[0, loads], 1e-12 * typical + 1e-300))
        unmetered = np.array([[_LOAD_RATIO], [_POWER_FACTOR_RATIO]])
        own.ratio[:, loads] = np.where((role[:, legs.device[loads]] == METERED).any(axis=0), widest, unmetered)

    def _set_generators(self, own: _Widths, mean: Complexes, role: Ints, reach: Floats) -> None:
        network, units = self.network, self.network.legs.of_generators
        leg_role = role[:, network.legs.device[units]]
        sunlit = np.maximum(np.abs(mean[units]), _LEAST_PV_SHARE * self._rating[units])
        choices = [_PV_SIGMA * sunlit * [[1.0], [_LEAST_Q_SHARE]], 2 * reach / _DECLARED_RATIO, reach * [[1.0], [0.5]]]
        own.sigma[:, units] = np.choose(leg_role, choices)
        own.ratio[:, units] = np.choose(leg_role, [_LOAD_RATIO, _DECLARED_RATIO, _SHARED_RATIO])
        generators = slice(len(network.feeder.loads), len(network.devices))
        own.correlation[:, generators] = np.where(role[:, generators] == DECLARED, 0.0, _BALANCED)
        own.correlation[1, : len(network.devices)][self._holds & (role[1] != DECLARED)] = 1.0

    def _set_sources(self, own: _Widths) -> None:
        """The first source is the reference of angles."""
        network, sources = self.network, slice(self.network.legs.n_device_legs, None)
        turn = np.where(np.arange(len(network.feeder.sources)) == 0, 0.0, _SOURCE_RAD)
        together = np.stack([np.full_like(turn, _SOURCE_PU), turn]) ** 2
        total = together + np.array([[_SOURCE_PHASE_PU], [_SOURCE_PHASE_RAD]]) ** 2
        own.sigma[:, sources], own.ratio[:, sources] = np.sqrt(total)[:, network.legs.source], _SHARED_RATIO
        own.correlation[:, len(network.devices) :] = together / total

    def _narrow_unbalance(self, own: _Widths, plan: Plan, readings: Readings) -> None:
        """The later legs' places are those of the contrasts. Only meters on single legs can free a load's unbalance."""
        legs, device = self.network.legs, self.network.legs.device[: self.network.legs.n_load_legs]
        contrast = np.arange(len(device)) != legs.start[device]
        by_leg = plan.device[readings.present & plan.is_power & (np.diff(ints(plan.probes.term_start)) == 1)]
        narrow = np.flatnonzero(contrast & ~np.isin(device, by_leg))
        own.ratio[:, narrow] = np.minimum(own.ratio[:, narrow], _UNBALANCE_RATIO)

    def _withhold(self, own: _Widths, pseudo: Bools, mean: Complexes, role: Ints, reach: Floats) -> None:
        """Make vague all that is neither declared nor one of the pseudo-measurements that may be used."""
        legs, vague = self.network.legs, own.vague
        vague[:, : legs.n_device_legs], vague[0, legs.n_device_legs :] = role[:, legs.device] != DECLARED, True
        own.correlation[:, self.parameters.leg_group[vague.any(axis=0)]] = 0.0
        vague &= ~pseudo
        loads = np.maximum(np.abs(mean[: legs.n_load_legs]), self._typical(mean) or self._unrated(mean))
        wide = np.concatenate([_VAGUE * loads, _VAGUE * reach, np.ones(len(legs.source))])
        own.sigma[vague], own.ratio[vague] = np.stack([wide, wide])[vague], 1.0

    def _common_factors(self, forecast: Forecast, role: Ints) -> list[Complexes]:
        """What each moves on its legs, in the order of `Parameters.factors`."""
        mean, common, shared = forecast.mean, self._common_sigma, list[Complexes]()
        for own in self._feeders:
            reactive = np.maximum(np.abs(mean[own].imag), _LEAST_Q_SHARE * np.abs(mean[own].real))
            shared += [common * mean[own], 1j * common * _REACTIVE_SHARE * reactive]
        shared += [common * _CLASS_SHARE * part for part in forecast.classes[: len(self._classes)]]
        if len(self._pv):
            is_forecast = role[0, self.network.legs.device[self._pv]] == FORECAST
            shared.append(_PV_COMMON_SIGMA * mean[self._pv] * is_forecast)
        return shared


def _declare(mean: Complexes, plan: Plan, readings: Readings) -> Complexes:
    """A total is shared by the legs that have no row of their own. Without a q, the model's power factor holds."""
    legs = plan.network.legs
    parts = np.stack([mean.real, mean.imag])
    given = np.zeros(parts.shape, dtype=bool)
    for row in sorted(np.flatnonzero(readings.declared).tolist(), key=lambda row: len(plan.declarable[row])):
        part, own = int(plan.kind[row] == Q), np.array(plan.declarable[row])
        rest = own[~given[part, own]] if len(own) > 1 else own
        parts[part, rest] = (readings.value[row] - parts[part, np.setdiff1d(own, rest)].sum()) / max(len(rest), 1)
        given[part, own] = True
    follows = np.flatnonzero(given[0] & ~given[1] & (mean.real != 0))
    follows = follows[sum_by(legs.device, given[1, : legs.n_device_legs], len(legs.start))[legs.device[follows]] == 0]
    parts[1, follows] *= parts[0, follows] / mean.real[follows]
    return np.asarray(parts[0] + 1j * parts[1])
