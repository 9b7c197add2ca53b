"""The running demo: one scan a second goes to the platform, and what the platform makes of it comes back."""

import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from feedertwin.api import enums
from feedertwin.api.client import Client, ServiceError
from feedertwin.api.v1.results_pb2 import STATUS_WAITING, AlarmKind, Summary
from feedertwin.errors import InputError, SolveError
from feedertwin.estimation.telemetry import Scan
from feedertwin_services.demo.screen import Screen
from feedertwin_services.demo.utility import Cue, SimulatedFeeder

_SCAN_S = 1.0
_POLL_S = 0.25
_PATIENCE_S, _REMINDER_S = 600.0, 5.0
_SENDERS = 3  # one for each service that takes part
_KINDS = enums.words(AlarmKind.DESCRIPTOR)


def found(cue: Cue, summary: Summary) -> list[str]:
    """The platform's own words for an event, once its alarms name all of it."""
    ours = [alarm for alarm in summary.alarms if _KINDS.get(alarm.kind) == cue.event.kind]
    alarms = {alarm.finding.subject: alarm.message for alarm in ours}
    subjects = cue.event.subjects
    return [alarms[subject] for subject in subjects] if alarms.keys() >= set(subjects) else []


class Show:
    """`check` raises if the platform has failed for good."""

    def __init__(self, client: Client, screen: Screen, check: Callable[[], None]) -> None:
        self._client, self._screen, self._check = client, screen, check
        self._feeders: list[SimulatedFeeder] = []
        self._awaited: list[tuple[SimulatedFeeder, Cue]] = []
        self._trouble = ""

    def open(self, feeders: Iterable[SimulatedFeeder], await_platform: Callable[[], None]) -> None:
        """Return when every feeder has an estimate. Each goes to the services while the next is being made."""

        def enlist(feeder: SimulatedFeeder, scan: Scan) -> None:
            await_platform()
            feeder.install(self._client)
            self._client.publish(feeder.id, scan)
            self._feeders.append(feeder)

        pool, sending = ThreadPoolExecutor(_SENDERS), []
        try:
            for feeder in feeders:
                self._check()
                sending.append(pool.submit(enlist, feeder, feeder.scan(0)))
            self._screen.begin("Sending models, demand, meters and telemetry to the platform through its API")
            self._await_estimates(sending)
        finally:
            pool.shutdown(cancel_futures=True)

    def _await_estimates(self, sending: Sequence[Future[None]]) -> None:
        started, estimated = time.monotonic(), 0
        while estimated < len(sending):
            time.sleep(_POLL_S)
            self._check()
            sent = [outcome.result() for outcome in sending if outcome.done()]
            ready = [s for s in self._fleet().values() if s.status != STATUS_WAITING] if sent else []
            if ready and not estimated:
                self._screen.say("The first estimates are in", "bold")
            if estimated := len(ready):
                self._screen.show(ready, is_whole=estimated == len(sending))
            elif self._screen.silent_s > _REMINDER_S:
                self._screen.begin("Waiting for the estimating worker, which is loading or compiling its kernels")
            if time.monotonic() - started > _PATIENCE_S:
                raise SolveError(f"not every feeder has an estimate after {_PATIENCE_S:g} s; the log may say why")

    def run(self, duration_s: float) -> None:
        """A late scan is not made up for, so a slow machine only has a slower clock."""
        end, number = time.monotonic() + duration_s, 0
        while (started := time.monotonic()) < end:
            self._check()
            number += 1
            self._announce(number)
            troubles = [trouble for feeder in self._feeders if (trouble := self._publish(feeder, number))]
            time.sleep(max(min(started + _SCAN_S, end) - time.monotonic(), _POLL_S))
            try:
                self._look()
            except ServiceError as error:
                troubles.append(str(error))
            if troubles and troubles[0] != self._trouble:
                self._screen.say(troubles[0], "red")
            self._trouble = next(iter(troubles), "")

    def _publish(self, feeder: SimulatedFeeder, number: int) -> str | None:
        """A service that is starting again, or a feeder that someone has deleted, does not end the demo."""
        try:
            rejections = self._client.publish(feeder.id, feeder.scan(number)).rejections
        except (ServiceError, SolveError, InputError) as error:
            return f"{feeder.name} has no scan: {error}"
        return f"{feeder.name}: {rejections[0].point_id} is refused: {rejections[0].reason}" if rejections else None

    def _announce(self, number: int) -> None:
        for feeder in self._feeders:
            for cue in feeder.cues:
                if cue.holds(number) and not cue.holds(number - 1):
                    self._screen.say(f"Simulated on {feeder.name}: {cue.event.story}", "cyan")
                    self._awaited += [(feeder, cue)] * ((feeder, cue) not in self._awaited)

    def _look(self) -> None:
        fleet = self._fleet()
        for feeder, cue in list(self._awaited):
            if feeder.id in fleet and (messages := found(cue, fleet[feeder.id])):
                self._screen.say(f"Found on {feeder.name}: {'; '.join(messages)}", "bold yellow")
                self._awaited.remove((feeder, cue))
        if fleet:
            self._screen.show(list(fleet.values()))

    def _fleet(self) -> dict[str, Summary]:
        ours = {feeder.id for feeder in tuple(self._feeders)}
        return {summary.feeder_id: summary for summary in self._client.fleet() if summary.feeder_id in ours}
