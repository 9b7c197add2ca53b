"""What the load estimator found in one scan."""

from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np

from feedertwin.demand.adjustment import NOISE_SIGMAS, TOLERANCE_SIGMAS, Adjusted
from feedertwin.demand.areas import Areas
from feedertwin.demand.layout import Layout
from feedertwin.errors import SolveError
from feedertwin.network.state import Branches, Devices, Voltages
from feedertwin.numerics.arrays import Floats, Ints, ints, sum_by

_CAUSES = {
    "negative_load": "would need negative load; is there generation that the model lacks?",
    "nothing_to_adjust": "has nothing to adjust",
    "unmatched": "cannot meet its meters",
}


class Allocation:
    """`reason` is empty when every meter is within two sigmas, and else names the meter, its area and the cause.

    `status` is converged unless the iteration failed or a meter is left further off than noise explains (four sigmas).
    A scan that diverged still `has_state` unless its power flow failed: it shows the loads that came nearest. `unused`
    has the ids of the meters that the method makes no use of. Each table is made when it is first read.
    """

    def __init__(self, time: datetime | None, result: Adjusted | SolveError) -> None:
        self.time = time
        self._result = result if isinstance(result, Adjusted) else None
        self.has_state = self._result is not None
        self.iterations = self._result.iterations if self._result else 0
        self.reason = str(result) if isinstance(result, SolveError) else self._judge(result)
        met = isinstance(result, Adjusted) and result.settled and (self._sizes <= NOISE_SIGMAS).all()
        self.status: Literal["converged", "diverged"] = "converged" if met else "diverged"

    def __repr__(self) -> str:
        return f"<Allocation at {self.time}: {self.status}>"

    def _judge(self, result: Adjusted) -> str:
        layout, sizes = self._layout, self._sizes
        if not (sizes > TOLERANCE_SIGMAS).any():
            return "" if result.settled else f"the loads did not settle in {result.iterations} iterations"
        area = np.concatenate([np.full(len(layout.local), -1), layout.partition.row])
        # An area's fault also shows on the meters above it, which are not to blame.
        at_fault = np.isin(area, np.flatnonzero(np.isin(self._area_status, ("negative_load", "nothing_to_adjust"))))
        worst = np.lexsort((sizes, at_fault, sizes > TOLERANCE_SIGMAS, sizes > NOISE_SIGMAS))[-1]
        off = f"meter {layout.plan.meters[self._compared[worst]].id} is {sizes[worst]:.1f} sigma off"
        if area[worst] < 0:
            return f"{off}, and no load can be adjusted to meet it"
        return f"{off}: the area behind {layout.partition.names[area[worst]]} {_CAUSES[self._area_status[area[worst]]]}"

    @property
    def _sizes(self) -> Floats:
        return np.abs(self._adjusted.residual[self._compared])

    @property
    def _adjusted(self) -> Adjusted:
        if self._result is None:
            raise SolveError(f"this scan has no state: {self.reason}")
        return self._result

    @property
    def _layout(self) -> Layout:
        return self._adjusted.layout

    @property
    def _compared(self) -> Ints:
        return np.concatenate([self._layout.local, self._layout.flows])

    @property
    def objective(self) -> float | None:
        """The sum of the squared residuals, in sigmas, of the `dof` meters that were compared."""
        return None if self._result is None else float((self._sizes**2).sum())

    @property
    def dof(self) -> int:
        return len(self._compared) if self.has_state else 0

    @cached_property
    def unused(self) -> tuple[str, ...]:
        if not self.has_state:
            return ()
        plan = self._layout.plan
        used = np.concatenate([self._compared, *(meter.rows for meter in self._layout.sources)])
        rows = np.setdiff1d(np.flatnonzero(self._layout.present[: len(plan.meters)]), used)
        return tuple(plan.meters[row].id for row in rows.tolist())

    @property
    def losses_kw(self) -> float:
        return self._adjusted.state.losses_kw

    @cached_property
    def voltages(self) -> Voltages:
        return self._adjusted.state.voltages()

    @cached_property
    def branches(self) -> Branches:
        return self._adjusted.state.branches()

    @cached_property
    def devices(self) -> Devices:
        return self._adjusted.state.devices()

    @cached_property
    def _loads(self) -> Ints:
        """By area, how many loads can be adjusted."""
        layout = self._layout
        _, first = np.unique(layout.plan.network.legs.device[layout.adjustable], return_index=True)
        return ints(np.bincount(layout.partition.leg[layout.adjustable][first], minlength=len(layout.partition.names)))

    @cached_property
    def _area_status(self) -> list[str]:
        result, partition = self._adjusted, self._layout.partition
        areas, outside = np.arange(len(partition.names)), np.abs(result.residual[self._layout.flows]) > TOLERANCE_SIGMAS
        conditions = {
            "unmetered": ~np.isin(areas, partition.row),
            "nothing_to_adjust": self._loads == 0,
            "negative_load": np.isin(areas, partition.leg[result.stopped]),
            "unmatched": np.isin(areas, partition.row[outside]),
        }
        return list(np.select(list(conditions.values()), list(conditions), "matched").tolist())

    @cached_property
    def areas(self) -> Areas:
        layout, result, status = self._layout, self._adjusted, self._area_status
        partition, kilo = layout.partition, layout.plan.network.base_va / 1e3
        powers = [kilo * layout.adjustable * power for power in (result.prior, result.power)]
        seen = layout.flow_shares.tocoo()
        shares = seen.data * partition.forward[seen.row] * (partition.leg[seen.col] == partition.row[seen.row])
        by_row = [sum_by(seen.row, shares * power[seen.col], len(layout.flows)) for power in powers]
        by_area = [sum_by(partition.leg, power, len(status)) for power in powers]

        rows: dict[tuple[int, str], tuple[complex, complex, float]] = {}
        for k, (area, row) in enumerate(zip(partition.row.tolist(), layout.flows.tolist(), strict=True)):
            if area >= 0:
                key = area, layout.plan.meters[row].phase or "abc"
                worst = max(abs(result.residual[row]), rows[key][2] if key in rows else 0.0)
                rows[key] = by_row[0][k], by_row[1][k], worst
        for area in range(1, len(status)):
            if status[area] == "unmetered" and self._loads[area]:
                rows[area, "abc"] = by_area[0][area], by_area[1][area], np.nan
        keys = sorted(rows)
        labels = np.array([(partition.names[a], phase, status[a]) for a, phase in keys], dtype=object).reshape(-1, 3).T
        prior, power, worst_by_row = np.array([rows[key] for key in keys], dtype=complex).reshape(-1, 3).T
        loads = self._loads[ints([area for area, _ in keys])]
        return Areas(
            labels[0], labels[1], labels[2], loads, prior.real, prior.imag, power.real, power.imag, worst_by_row.real
        )
