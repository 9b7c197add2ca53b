"""The fleet's metrics and log lines, from its summaries."""

import logging
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from feedertwin.api import enums
from feedertwin.api.v1 import results_pb2 as results
from feedertwin_services.runtime import metrics
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError
from feedertwin_services.runtime.summaries import set_age

_log = logging.getLogger(__name__)
_STATUSES = enums.words(results.Status.DESCRIPTOR)
_ALARMS = enums.words(results.AlarmKind.DESCRIPTOR)
_FINDINGS = enums.words(results.FindingKind.DESCRIPTOR)
UNSOLVED = (results.STATUS_DIVERGED, results.STATUS_UNOBSERVABLE, results.STATUS_FAILED)


class FleetMetrics(Collector):
    def __init__(self, store: Store, registry: CollectorRegistry, feeder_limit: int) -> None:
        self._store, self._feeder_limit = store, feeder_limit
        self._meters = meters = metrics.Fleet(registry)
        # Series that exist from the start show their first increase.
        self._estimates = {s: meters.estimates.labels(_STATUSES[s]) for s in (results.STATUS_CONVERGED, *UNSOLVED)}
        self._findings = {kind: meters.findings.labels(word) for kind, word in _FINDINGS.items()}
        self._unsolved: set[str] = set()
        registry.register(self)

    def observe(self, summary: results.Summary) -> None:
        if summary.status == results.STATUS_WAITING:
            return
        meters = self._meters
        self._estimates[summary.status].inc()
        meters.merged.inc(summary.merged_scan_count)
        for kind in summary.finding_kinds:
            self._findings[kind].inc()
        meters.iterations.observe(summary.iterations)
        meters.seconds.observe(summary.compute_seconds)
        if summary.latency_seconds:
            meters.latency.observe(summary.latency_seconds)
        if summary.HasField("objective") and summary.dof:
            meters.objective.observe(summary.objective / summary.dof)
        if summary.status not in UNSOLVED:
            self._unsolved.discard(summary.feeder_id)
        elif summary.feeder_id not in self._unsolved:
            self._unsolved.add(summary.feeder_id)
            _log.warning("a feeder cannot be solved", extra={"feeder": summary.feeder_id, "cause": summary.reason})

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """While the store is away these series are absent, not zero."""
        try:
            fleet = [set_age(summary) for summary in self._store.results.fleet()[0]]
        except StoreError:
            return
        statuses = Counter(summary.status for summary in fleet)
        alarms = Counter(alarm.kind for summary in fleet for alarm in summary.alarms)
        own = [summary for summary in fleet[: self._feeder_limit] if summary.status != results.STATUS_WAITING]
        values: dict[str, dict[str, float]] = {
            "feeders": {word: statuses[status] for status, word in _STATUSES.items()},  # type: ignore[index]
            "stale_feeders": {"": sum(s.stale for s in fleet)},
            "snapshot_age_max_seconds": {"": max((s.age_seconds for s in fleet), default=0.0)},
            "alarms": {word: alarms[kind] for kind, word in _ALARMS.items()},  # type: ignore[index]
            "rejected_readings": {"": sum(s.rejected_reading_count for s in fleet)},
            "expired_readings": {"": sum(s.expired_reading_count for s in fleet)},
            "undetectable_readings": {"": sum(s.undetectable_reading_count for s in fleet)},
            "unverifiable_generators": {"": sum(s.unverifiable_generator_count for s in fleet)},
            "feeder_converged": {s.feeder_id: s.status == results.STATUS_CONVERGED for s in own},
            "feeder_snapshot_age_seconds": {s.feeder_id: s.age_seconds for s in own},
            "feeder_iterations": {s.feeder_id: s.iterations for s in own},
            "feeder_objective_ratio": {s.feeder_id: s.objective / s.dof for s in own if s.objective and s.dof},
            "feeder_alarms": {s.feeder_id: len(s.alarms) for s in own},
        }
        for name, (purpose, labels) in metrics.FLEET_GAUGES.items():
            family = GaugeMetricFamily(name, purpose, labels=labels)
            for label, value in values[name.removeprefix("feedertwin_")].items():
                family.add_metric([label] if labels else [], float(value))
            yield family
