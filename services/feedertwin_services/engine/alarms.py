"""Turns what single scans show into alarms that do not flap.

An alarm is raised when its condition has held for several scans in a row, and cleared when it has been absent for
several. The standing alarms are stored with each summary. The counts are not, so a new worker takes a scan or two
longer to decide, and never decides twice.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from feedertwin.api import enums
from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.api.v1.results_pb2 import (
    ALARM_KIND_UNEXPLAINED,
    ALARM_KIND_UNSOLVED,
    STATUS_DIVERGED,
    STATUS_FAILED,
    Alarm,
    AlarmKind,
    Finding,
    Summary,
)
from feedertwin.diagnosis.violations import Violations

_Key = tuple[AlarmKind.ValueType, str]
_KINDS: dict[str, Any] = enums.numbers(AlarmKind.DESCRIPTOR)
# A value that sits on its limit is as often over as under it. Between these two probabilities nothing changes.
_RAISING, _HOLDING = 0.9, 0.1
_MOST_FINDINGS = 50


def finding_alarms(findings: Sequence[Finding]) -> Iterator[Alarm]:
    for finding in findings[:_MOST_FINDINGS]:
        kind: Any = finding.kind  # the two enums share these numbers
        subject = "" if kind == ALARM_KIND_UNEXPLAINED else finding.subject
        yield Alarm(kind=kind, subject=subject, message=finding.message, finding=finding)


def violation_alarms(violations: Violations, standing: Iterable[Alarm]) -> Iterator[Alarm]:
    raised = {alarm.kind for alarm in standing}
    for word in dict.fromkeys(violations.kind.tolist()):
        least = _HOLDING if _KINDS[word] in raised else _RAISING
        rows = ((violations.kind == word) & (violations.probability >= least)).nonzero()[0]
        if len(rows):
            excess = violations.value_pu[rows] - violations.limit_pu[rows]
            worst = rows[excess.argmin() if word == "undervoltage" else excess.argmax()]
            message = f"{word} at {violations.element[worst]} {violations.phase[worst]}"
            message += f": {violations.value_pu[worst]:.3f} pu, against a limit of {violations.limit_pu[worst]:.3f}"
            others = f", and at {len(rows) - 1:,} more" * (len(rows) > 1)
            yield Alarm(kind=_KINDS[word], message=message + others)


class Debouncer:
    def __init__(self, raise_after: int, clear_after: int) -> None:
        self._raise_after, self._clear_after = raise_after, clear_after
        self._seen: dict[_Key, int] = {}
        self._missed: dict[_Key, int] = {}

    def step(self, standing: Iterable[Alarm], present: Iterable[Alarm], summary: Summary) -> list[monitor.Event]:
        """Count one scan, put the alarms that now stand into `summary`, and return what changed.

        A scan without a state says nothing about any alarm but that of being unsolved.
        """
        alarms = {(alarm.kind, alarm.subject): alarm for alarm in standing}
        shown = {_identify(alarm, alarms.keys() | self._seen.keys()): alarm for alarm in present}
        is_blind = summary.status in (STATUS_DIVERGED, STATUS_FAILED)
        self._seen = {key: self._seen.get(key, 0) + 1 for key in shown if key not in alarms}
        self._missed = {key: self._missed.get(key, 0) + (not is_blind) for key in alarms if key not in shown}
        events = []
        for key, alarm in shown.items():
            alarm.kind, alarm.subject = key
            if key in alarms:
                alarm.raise_time.CopyFrom(alarms[key].raise_time)
                alarms[key] = alarm
            elif self._seen[key] >= self._raise_after:
                alarm.raise_time.CopyFrom(summary.create_time)
                alarms[key] = alarm
                events.append(event(monitor.TRANSITION_RAISED, alarm, summary))
        for key, count in self._missed.items():
            if count >= self._clear_after:
                events.append(event(monitor.TRANSITION_CLEARED, alarms.pop(key), summary))
        summary.alarms.extend(alarms.values())
        return events


def unsolved_alarm(reason: str) -> Alarm:
    return Alarm(kind=ALARM_KIND_UNSOLVED, message=reason)


def _identify(alarm: Alarm, known: Collection[_Key]) -> _Key:
    """Causes that the data cannot tell apart take turns at being the likeliest. They are all one alarm."""
    own = alarm.kind, alarm.subject
    if own in known:
        return own
    others = {name.lower() for name in alarm.finding.alternatives}
    return min((key for key in known if key[1].lower() in others), default=own)


def event(transition: monitor.Transition.ValueType, alarm: Alarm, summary: Summary) -> monitor.Event:
    scan_time = summary.scan_time if summary.HasField("scan_time") else None
    return monitor.Event(
        feeder_id=summary.feeder_id,
        transition=transition,
        alarm=alarm,
        create_time=summary.create_time,
        scan_time=scan_time,
    )
