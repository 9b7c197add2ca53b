"""One feeder's cycle: its stored readings in, a snapshot and events out."""

import logging
import time
from typing import Any

from feedertwin.api import enums
from feedertwin.api.tables import encode_field
from feedertwin.api.v1.monitor_service_pb2 import TRANSITION_CLEARED, Event
from feedertwin.api.v1.results_pb2 import STATUS_FAILED, STATUS_WAITING, Alarm, Snapshot, Status, Summary
from feedertwin.errors import FeedertwinError
from feedertwin.monitoring.estimate import Estimate
from feedertwin_services.engine import alarms
from feedertwin_services.engine.tables import Columns, StateTables, finding_message
from feedertwin_services.engine.telemetry import Selection
from feedertwin_services.engine.twin import Twin
from feedertwin_services.runtime.requests import now, seconds, timestamp
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.results import Inputs, Outcome
from feedertwin_services.runtime.summaries import waiting_summary

_log = logging.getLogger(__name__)
_STATUSES: dict[str, Any] = enums.numbers(Status.DESCRIPTOR)


class _Draft:
    """A snapshot in the making."""

    def __init__(self, summary: Summary) -> None:
        self.summary, self.layout = summary, ""
        self.parts: dict[str, bytes] = {}
        self.conditions: list[Alarm] = []

    def add_table(self, name: str, columns: Columns, suffix: str = "") -> None:
        self.parts[name + suffix] = encode_field(Snapshot, name, columns)

    def fail(self, reason: str) -> None:
        self.summary.status, self.summary.reason = STATUS_FAILED, reason
        self.summary.ClearField("extremes")
        self.layout, self.parts, self.conditions = "", {}, [alarms.unsolved_alarm(reason)]


class Cycle:
    def __init__(self, feeder_id: str, store: Store, settings: Settings) -> None:
        self._id, self._store, self._settings = feeder_id, store, settings
        self._twin: Twin | None = None
        self._failure = ""
        self._debouncer = alarms.Debouncer(settings.raise_after_scans, settings.clear_after_scans)
        self.cpu_s = 0.0
        self.follow()

    def follow(self) -> None:
        """Catch up with the store. A feeder that cannot be compiled says so in each snapshot."""
        config = Twin.read(self._twin, self._store, self._id)
        self._feeder, self.revision, self.created = config.feeder, config.revision, config.number("created")
        try:
            self._twin = Twin.follow(self._twin, config, self._settings)
        except Exception as error:
            self._twin, self._failure = None, self._explain(error)

    def run(self, inputs: Inputs) -> Outcome:
        started, cpu_started, previous = time.perf_counter(), time.thread_time(), inputs.previous
        draft = _Draft(waiting_summary(self._feeder, self._settings))
        summary = draft.summary
        try:
            if self._twin is None:
                draft.fail(self._failure)
            elif selection := self._twin.select(inputs.records):
                self._estimate(self._twin, selection, inputs, draft)
        except Exception as error:
            draft.fail(self._explain(error))
            assert self._twin is not None
            self._twin.estimator.reset()
        summary.sequence, summary.scan_number = previous.sequence + 1, inputs.scan
        summary.merged_scan_count = max(inputs.scan - previous.scan_number - 1, 0)
        summary.create_time.CopyFrom(now())
        events = self._alarms(draft, inputs)
        if inputs.scan != previous.scan_number and summary.HasField("receive_time"):
            summary.latency_seconds = max(seconds(summary.create_time) - seconds(summary.receive_time), 0.0)
        summary.compute_seconds, self.cpu_s = time.perf_counter() - started, time.thread_time() - cpu_started
        return Outcome(summary, draft.layout, draft.parts, events, self.cpu_s)

    def _estimate(self, twin: Twin, selection: Selection, inputs: Inputs, draft: _Draft) -> None:
        summary = draft.summary
        summary.scan_time.CopyFrom(timestamp(selection.time))
        summary.receive_time.CopyFrom(timestamp(selection.received))
        summary.expired_reading_count = selection.expired
        estimate = twin.estimate(selection)
        summary.status, summary.reason = _STATUSES[estimate.status], estimate.reason or ""
        summary.iterations, summary.dof = estimate.iterations, estimate.dof
        findings = [finding_message(finding) for finding in estimate.findings]
        summary.finding_kinds.extend(finding.kind for finding in findings)
        draft.parts["findings"] = Snapshot(findings=findings).SerializeToString()
        draft.parts["settings"] = Snapshot(settings=selection.settings.values()).SerializeToString()
        draft.conditions += alarms.finding_alarms(findings)
        if estimate.status != "converged":
            draft.conditions.append(alarms.unsolved_alarm(summary.reason))
        if estimate.status != "diverged":
            _add_state(twin, estimate, inputs, draft)
        twin.estimator._rest()

    def _alarms(self, draft: _Draft, inputs: Inputs) -> list[Event]:
        summary, previous = draft.summary, inputs.previous
        if summary.status == STATUS_WAITING:
            return [alarms.event(TRANSITION_CLEARED, alarm, summary) for alarm in previous.alarms]
        if inputs.scan != previous.scan_number:
            return self._debouncer.step(previous.alarms, draft.conditions, summary)
        # The same readings again are no new evidence.
        summary.alarms.extend(previous.alarms)
        return []

    def _explain(self, error: Exception) -> str:
        if isinstance(error, FeedertwinError):
            return str(error)
        _log.error("a feeder failed", extra={"feeder": self._id}, exc_info=error)
        return f"an internal error ({type(error).__name__}); the log has the details"


def _add_state(twin: Twin, estimate: Estimate, inputs: Inputs, draft: _Draft) -> None:
    summary, is_whole = draft.summary, estimate.status == "converged"
    tables = StateTables.of(estimate)
    residuals, generation, violations = estimate.residuals, estimate.generation, estimate.violations
    others = {"residuals": residuals, "generation": generation, "violations": violations}
    for name, columns in (tables.values() | {name: table.columns() for name, table in others.items()}).items():
        draft.add_table(name, columns)
    draft.layout = twin.layout if is_whole else f"{twin.layout}-{inputs.previous.sequence}"
    if draft.layout != inputs.labelled:
        for name, columns in tables.labels().items():
            draft.add_table(name, columns, ".labels")
    summary.objective = estimate.objective or 0.0
    if is_whole:
        summary.extremes.CopyFrom(tables.extremes(violations))
    summary.rejected_reading_count = int(residuals.rejected.sum())
    summary.used_reading_count = len(residuals) - summary.rejected_reading_count
    summary.undetectable_reading_count = 0 if residuals.detectable is None else int((~residuals.detectable).sum())
    summary.unverifiable_generator_count = len(set(generation.element[generation.verdict == "not_verifiable"]))
    draft.conditions += alarms.violation_alarms(violations, inputs.previous.alarms)
