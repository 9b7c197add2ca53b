"""What-if screening: every scenario by the single step, and the worst ones again by the exact power flow."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from feedertwin.diagnosis.limits import Limits
from feedertwin.diagnosis.violations import Margins
from feedertwin.errors import InputError, SolveError
from feedertwin.monitoring.scenarios import Scenario
from feedertwin.network.elements import Generator
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Circuit, Network, Settings
from feedertwin.network.nodes import GROUND
from feedertwin.network.state import State, Table
from feedertwin.numerics.arrays import Bools, Complexes, Floats, Ints, Values
from feedertwin.powerflow.single_step import SingleStep
from feedertwin.powerflow.solver import FlowSolver

_BATCH = 128
_SAME_KW = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Screening(Table):
    """One row for each scenario, the worst first. `status` is ok, violation, load_lost or cannot_supply.

    Voltages are those that the limits judge: to the neutral, or between phases where there is no ground. `margin_pu` is
    the least room that any has to its limits, at `margin_at`. A `confirmed` row has the exact power flow's figures, and
    only it has `error_pu`, the single step's largest error, and `loading_pu`, the largest share of a branch's rating.
    """

    scenario: Values
    status: Values
    margin_pu: Floats
    margin_at: Values
    v_min_pu: Floats
    v_max_pu: Floats
    lost_kw: Floats
    confirmed: Bools
    error_pu: Floats
    loading_pu: Floats


def screen_scenarios(
    feeder: Feeder,
    scenarios: Sequence[Scenario],
    *,
    confirm: int = 5,
    limits: str = "ansi",
    settings: Settings | None = None,
) -> Screening:
    """Rank scenarios by how near they take the voltages to their limits. The `confirm` worst are solved exactly.

    `limits` is ansi, en50160 or prodist. `settings` are the taps and statuses that all the scenarios start from.
    """
    if not isinstance(confirm, Integral) or confirm < 0:
        raise InputError(f"confirm must be a whole number that is not negative, not {confirm!r}")
    study, n = _Study(feeder, scenarios, settings or {}, limits), len(scenarios)
    figures, where, lost_kw = np.empty((3, n)), np.empty(n, object), np.empty(n)
    margin = figures[0]
    for circuit, members in study.batches():
        s = np.array([study.powers(k) for k in members])
        figures[:, members], where[members] = study.judge(*study.profiles(circuit, s))
        lost_kw[members] = study.lost_kw(circuit, s)

    def worst_first() -> Ints:
        return np.lexsort((margin, -lost_kw, ~np.isnan(margin)))

    # An exact result may move a scenario down the list, and then the one that takes its place is solved too.
    confirmed, (error, loading) = np.zeros(n, dtype=bool), np.full((2, n), np.nan)
    while len(waiting := (top := worst_first()[:confirm])[~confirmed[top]]):
        for k in waiting.tolist():
            confirmed[k], figures[:, k], where[k] = True, np.nan, ""
            if (state := study.exact(k)) is not None:
                margins = Margins(study.limits, state)
                head, tail, exact = margins.service_voltages
                figures[:, [k]], where[[k]] = study.judge(head, tail, exact[None])
                judged, _, rough = study.profiles(state.circuit, study.powers(k)[None])
                error[k] = np.abs(rough[0, np.isin(judged, head)] - exact[np.isin(head, judged)]).max()
                loading[k] = margins.loading.max()

    cases = [np.isnan(margin), lost_kw > _SAME_KW, (margin < 0) | (loading > 1)]
    status = np.select(cases, ["cannot_supply", "load_lost", "violation"], "ok").astype(object)
    names, order = np.array([scenario.name for scenario in scenarios], dtype=object), worst_first()
    columns = names, status, margin, where, figures[1], figures[2], lost_kw, confirmed, error, loading
    return Screening(*(column[order] for column in columns))


class _Corrected:
    """The single step, less the error that it makes in the base case."""

    def __init__(self, step: SingleStep, limits: Limits, base: State | None) -> None:
        self._step, self._limits, self._correction = step, limits, np.zeros(len(step.network.nodes))
        if base is not None:
            head, _, exact = Margins(limits, base).service_voltages
            judged, _, rough = self.profiles(base.circuit, step.network.legs.power[None])
            both = np.isin(head, judged)
            self._correction[head[both]] = np.nan_to_num(exact[both] - rough[0, np.isin(judged, head)])

    def profiles(self, circuit: Circuit, s: Complexes) -> tuple[Ints, Ints, Floats]:
        unloaded = self._step.unloaded(circuit)
        head, tail, judged = Margins(self._limits, unloaded).service_voltages
        scale = judged / np.maximum(np.abs(unloaded.x[head] - unloaded.x[tail] * (tail != GROUND)), 1e-12)
        return head, tail, self._step.profiles(circuit, s, (head, tail)) * scale + self._correction[head]


class _Study:
    """One network has the new generators of all the scenarios, so that one factorisation serves them all."""

    def __init__(self, feeder: Feeder, scenarios: Sequence[Scenario], settings: Settings, limits: str) -> None:
        self._scenarios, self._settings = scenarios, {element.lower(): value for element, value in settings.items()}
        plain = Network(feeder)
        plain.circuit(self._settings)
        for scenario in scenarios:
            try:
                _check(scenario, plain)
            except InputError as error:
                raise InputError(f"scenario {scenario.name}: {error}") from None
        units = list(dict.fromkeys(_site(unit) for scenario in scenarios for unit in scenario.generators))
        new = [replace(unit, name=f"what-if-{k}") for k, unit in enumerate(units)]
        self.network = Network(replace(feeder, generators=(*feeder.generators, *new))) if new else plain
        self._new = {unit: len(plain.devices) + k for k, unit in enumerate(units)}
        self._flows, self.limits = FlowSolver(self.network), Limits(self.network, limits)

        self._base, s = self.network.circuit(self._settings), self.network.legs.power
        state = self._solve(self._base, s)
        # The exact base case is a good anchor for other loads, but a poor one for other circuits.
        self._steps = [
            _Corrected(SingleStep(self.network, keep_reactance=True, around=at), self.limits, state)
            for at in (state, None)
        ]

    def _key(self, k: int) -> dict[str, float]:
        return self._settings | {element.lower(): value for element, value in self._scenarios[k].settings.items()}

    def batches(self) -> Iterator[tuple[Circuit, list[int]]]:
        alike: dict[frozenset[tuple[str, float]], list[int]] = {}
        for k in range(len(self._scenarios)):
            alike.setdefault(frozenset(self._key(k).items()), []).append(k)
        for settings, members in alike.items():
            for first in range(0, len(members), _BATCH):
                yield self.network.circuit(dict(settings)), members[first : first + _BATCH]

    def powers(self, k: int) -> Complexes:
        scenario, network = self._scenarios[k], self.network
        s = network.legs.power.copy()
        s[: network.legs.n_load_legs] *= scenario.load_scale
        for element, scale in scenario.scales.items():
            s[network.legs.of(network.device_index[element.lower()])] *= scale
        for unit in scenario.generators:
            own = network.legs.of(self._new[_site(unit)])
            s[own] -= complex(unit.p_kw, unit.q_kvar) * 1e3 / network.base_va / len(own)
        return s

    def profiles(self, circuit: Circuit, s: Complexes) -> tuple[Ints, Ints, Floats]:
        """The pairs of nodes that are judged, and their voltages [k, pairs]."""
        return self._steps[circuit.settings != self._base.settings].profiles(circuit, s)

    def exact(self, k: int) -> State | None:
        return self._solve(self.network.circuit(self._key(k)), self.powers(k))

    def _solve(self, circuit: Circuit, s: Complexes) -> State | None:
        try:
            return self._flows.solve(circuit, s).state
        except SolveError:
            return None

    def judge(self, head: Ints, tail: Ints, v: Floats) -> tuple[Floats, Values]:
        """[3, k]: the least margin and the lowest and highest voltage, all NaN if any voltage is; and where it is."""
        nodes = self.network.nodes
        margins = np.minimum(v - self.limits.low[nodes.bus[head]], self.limits.high[nodes.bus[head]] - v)
        at, (bus, phase) = margins.argmin(axis=1), nodes.labels
        where = bus[head[at]] + "." + phase[head[at]] + np.where(tail[at] == GROUND, "", phase[tail[at]])
        return np.stack([margins.min(axis=1), v.min(axis=1), v.max(axis=1)]), where

    def lost_kw(self, circuit: Circuit, s: Complexes) -> Floats:
        """The load that has a supply before the scenario and none in it."""
        head = self.network.legs.head[: self.network.legs.n_load_legs]
        lost = np.flatnonzero(self._base.reach.fed[head] & ~circuit.reach.fed[head])
        return np.asarray(s[:, lost].real.sum(axis=1) * self.network.base_va / 1e3)


def _site(unit: Generator) -> Generator:
    """All that a generator is, but for its name and its power."""
    return replace(unit, name="", bus=unit.bus.lower(), p_kw=0.0, q_kvar=0.0)


def _check(scenario: Scenario, network: Network) -> None:
    for element, value in scenario.settings.items():
        network.check_setting(element.lower(), value)
    for element in scenario.scales:
        if element.lower() not in network.device_index:
            raise network.unknown_element(element.lower())
    for scale in (scenario.load_scale, *scenario.scales.values()):
        if not 0 <= scale < math.inf:
            raise InputError(f"a scale must be finite and not negative, not {scale}")
    for unit in scenario.generators:
        if unit.bus.lower() not in network.nodes.bus_index:
            raise network.unknown_element(f"bus.{unit.bus.lower()}")
        numbers = np.array([number for leg in unit._legs for number in leg if number], dtype=np.int64)
        if (network.nodes.find(network.nodes.buses([unit.bus]), numbers) < 0).any():
            raise InputError(f"{unit.id} is on nodes that bus {unit.bus} does not have")
        if unit.v_set_pu is not None:
            raise InputError(f"{unit.id} holds its voltage; put it in the model, or give it a fixed q_kvar")
        if not (math.isfinite(unit.p_kw) and math.isfinite(unit.q_kvar)):
            raise InputError(f"the power of {unit.id} must be finite")
