"""From each point's newest reading to one scan.

The scan's time is that of the newest reading. An older one says less about that moment, as if its quantity had made a
random walk since: σ² = σ₀² + drift² · age. Past its greatest age it is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import compress

import numpy as np

from feedertwin.api.telemetry import to_meter, to_settings
from feedertwin.api.v1.telemetry_pb2 import Point, Setting
from feedertwin.estimation.plan import Plan
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, Scan
from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Floats, ints
from feedertwin_services.runtime.requests import seconds, timestamp
from feedertwin_services.runtime.store.readings import RECORD_FIELDS

_DRIFT_PCT = {"v": 0.1, "i": 2.0, "p": 2.0, "q": 2.0}  # in a minute
_DRIFT_DEG = {"v_angle": 0.1, "i_angle": 2.0}
_HUGE = 1e30
_SAME_PHASOR_S = 0.005  # all angles turn together, so only those of one moment share an offset


@dataclass(frozen=True, eq=False)
class Selection:
    scan: Scan
    settings: dict[str, Setting]  # by element: commanded or telemetered, whichever came last
    time: float
    received: float
    expired: int


class Telemetry:
    def __init__(self, network: Network, points: Sequence[Point], max_age_s: float) -> None:
        self._network = network
        self.meters = meters = tuple(map(to_meter, points))
        self._is_setting = np.array([meter.kind in SETTING_KINDS for meter in meters], dtype=bool)
        self._is_angle = np.array([meter.kind in _DRIFT_DEG for meter in meters], dtype=bool)
        self._holds = self._is_setting | np.array([point.declared for point in points], dtype=bool)
        self._max_age_s = np.where(self._holds, np.inf, [point.max_age_seconds or max_age_s for point in points])
        pct = [
            p.drift_pct if p.HasField("drift_pct") else _DRIFT_PCT.get(m.kind, 0)
            for p, m in zip(points, meters, strict=True)
        ]
        self._drift_share = np.array(pct, dtype=float) / 100 * ~self._is_angle
        self._drift_deg = np.array([_DRIFT_DEG.get(meter.kind, 0.0) for meter in meters])
        self._sigma = np.array([0.0 if point.declared else point.sigma or np.nan for point in points])
        self._used: tuple[bytes, tuple[Meter, ...]] = b"", ()

    @property
    def sigmas(self) -> dict[Meter, float]:
        """As the point map gives them: NaN for the default, and 0 if declared."""
        return dict(zip(self.meters, self._sigma.tolist(), strict=True))

    def select(self, records: bytes, commanded: Sequence[Setting], *, simulated: bool) -> Selection | None:
        """None if there are no readings."""
        table = np.zeros((len(self.meters), len(RECORD_FIELDS)))
        table.flat[: len(records) // 8] = np.frombuffer(records, "<f8")
        time, value, sigma, doubt, received = table.T
        if not time.any():
            return None
        age_s, known = time.max() - time, (time > 0) & ~np.isnan(value)
        fresh = known & (age_s <= self._max_age_s)
        if (angles := fresh & self._is_angle).any():
            fresh &= ~angles | (time >= time[angles].max() - _SAME_PHASOR_S)
        used = fresh & ~self._is_setting
        changed = used & ~self._holds & ((age_s > 0) | (doubt != 1))
        if changed.any():
            floor, share = self._accuracy
            own = np.where(np.isnan(sigma), np.hypot(floor, share * value), sigma) * doubt
            drift = self._drift_share * value + self._drift_deg
            sigma = np.where(changed, np.sqrt(own**2 + drift**2 * age_s / 60), sigma)
        if self._used[0] != used.tobytes():
            self._used = used.tobytes(), tuple(compress(self.meters, used.tolist()))
        scan = Scan(self._used[1], value[used], sigma[used], datetime.fromtimestamp(time.max(), UTC))

        settings = {setting.element: setting for setting in commanded}
        # A simulated time cannot be compared with that of a command.
        told = received if simulated else time
        for place in np.flatnonzero(fresh & self._is_setting).tolist():
            element = self.meters[place].element
            if element not in settings or told[place] >= seconds(settings[element].update_time):
                settings[element] = to_settings({element: float(value[place])})[0]
                settings[element].update_time.CopyFrom(timestamp(told[place]))
        return Selection(
            scan, settings, float(time.max()), float(received[age_s == 0].max()), int((known & ~fresh).sum())
        )

    @cached_property
    def _accuracy(self) -> tuple[Floats, Floats]:
        """The floor and the share of each point's default sigma, which is their root sum of squares."""
        plan = Plan(self._network, self.meters)
        floor, share = plan.default_sigma(np.zeros(len(plan))), plan.default_sigma(np.full(len(plan), _HUGE)) / _HUGE
        rows = ints([plan.row_of.get(meter, 0) for meter in self.meters])
        return (floor / np.abs(plan.per_unit))[rows], share[rows]
