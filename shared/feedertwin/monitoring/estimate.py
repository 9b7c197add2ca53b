"""The result of one scan."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeVar

import numpy as np

from feedertwin.diagnosis import reports
from feedertwin.diagnosis.findings import Finding, findings
from feedertwin.diagnosis.limits import Limits
from feedertwin.diagnosis.reports import Generation, Residuals
from feedertwin.diagnosis.search import Diagnosis
from feedertwin.diagnosis.violations import Margins, Violations
from feedertwin.errors import InputError, SolveError
from feedertwin.estimation.uncertainty import Posterior
from feedertwin.network.state import Branches, Devices, State, Table, Voltages, labels
from feedertwin.numerics.arrays import Bools, sum_by

if TYPE_CHECKING:
    from feedertwin.observability.rank import Determination

_T = TypeVar("_T", bound=Table)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The likeliest state, with the meters and declarations that disagree with it.

    A scan that `diverged` has a `reason` and no state: its tables raise `SolveError`. One that is `unobservable` has
    rows only for what the meters determine. Each table is made when it is first read.
    """

    time: datetime | None
    _diagnosis: Diagnosis
    _posterior: Posterior | None
    _limits: Limits
    _known: "Determination | None" = None

    def __repr__(self) -> str:
        return f"<Estimate: {self.status}, {len(self.findings)} findings>"

    @property
    def status(self) -> Literal["converged", "diverged", "unobservable"]:
        if not self._diagnosis.solution.converged:
            return "diverged"
        return "converged" if self._known is None else "unobservable"

    @property
    def reason(self) -> str | None:
        return self._diagnosis.solution.failure or (self._known.reason if self._known else None)

    @property
    def iterations(self) -> int:
        return self._diagnosis.solution.iterations

    @property
    def objective(self) -> float | None:
        """J, which follows a chi-square law with `dof` degrees of freedom when nothing is wrong."""
        return self._diagnosis.solution.objective if self._diagnosis.solution.converged else None

    @property
    def dof(self) -> int:
        if self._posterior is not None:
            return self._posterior.dof
        problem = self._diagnosis.solution.problem
        return max(int(problem.used.sum() - problem.prior.vague.sum()), 0)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        return findings(self._diagnosis)

    def _require_state(self) -> None:
        if not self._diagnosis.solution.converged:
            raise SolveError(f"this scan has no state: {self.reason}")

    @property
    def _state(self) -> State:
        self._require_state()
        return self._diagnosis.solution.state

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self._limits, self._state)

    @property
    def losses_kw(self) -> float:
        if self._known is not None:
            raise SolveError(f"the losses are not known: {self.reason}")
        return self._state.losses_kw

    @cached_property
    def voltages(self) -> Voltages:
        table = self._state.voltages(self._posterior.voltage_sigma if self._posterior else None)
        if self._known is None:
            return table
        # An island's magnitudes may be known while its angle to the source is not.
        table = replace(table, angle_deg=np.where(self._known.angle | ~table.energised, table.angle_deg, np.nan))
        return _only(table, self._known.magnitude | ~table.energised)

    @cached_property
    def branches(self) -> Branches:
        table = self._state.branches(self._posterior.slot_sigma if self._posterior else None)
        return table if self._known is None else _only(table, self._known.flow[labels(self._state.network).slots])

    @cached_property
    def devices(self) -> Devices:
        table = self._state.devices(self._posterior.device_sigma if self._posterior else None)
        return table if self._known is None else _only(table, self._known_devices)

    @property
    def _known_devices(self) -> Bools:
        assert self._known is not None
        network = self._state.network
        return np.asarray(sum_by(network.legs.device, ~self._known.leg, len(network.devices)) == 0)

    @cached_property
    def residuals(self) -> Residuals:
        self._require_state()
        return reports.residuals(self._diagnosis)

    @cached_property
    def generation(self) -> Generation:
        network = self._state.network
        if self._diagnosis.evidence is None:
            raise InputError("generators are judged by the diagnosis, which a state-only estimate skips")
        table = reports.generation(self._diagnosis)
        if self._known is None:
            return table
        return _only(table, np.isin(table.element, labels(network).device[self._known_devices]))

    @cached_property
    def violations(self) -> Violations:
        known = (self._known.magnitude, self._known.flow) if self._known else None
        return self._margins.violations(self._posterior, known)


def _only(table: _T, rows: Bools) -> _T:
    return replace(table, **{name: column[rows] for name, column in table.columns().items()})
