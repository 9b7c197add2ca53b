"""The log of events. Entry N of the stream has the id 0-N, so a gap shows."""

from grpc import StatusCode

from feedertwin.api.v1.monitor_service_pb2 import Event
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.store.connection import Connection


def sequence_of(entry_id: bytes) -> int:
    return int(entry_id.partition(b"-")[2])


class Events:
    def __init__(self, connection: Connection) -> None:
        self._redis = connection.redis

    def last(self) -> int:
        entries = self._redis.xrevrange("ft:events", count=1)
        return sequence_of(entries[0][0]) if entries else 0

    def after(self, sequence: int, wait_s: float) -> list[Event]:
        """The next events, if any come in time. After 0 they begin with the oldest that is kept."""
        found = self._redis.xread({"ft:events": f"0-{sequence}"}, count=200, block=round(1e3 * wait_s))
        events = []
        for entry_id, fields in found[0][1] if found else ():
            events.append(Event.FromString(fields[b"event"]))
            events[-1].sequence = sequence_of(entry_id)
        if events and sequence and events[0].sequence != sequence + 1:
            lost = f"events {sequence + 1} to {events[0].sequence - 1} are no longer kept"
            raise CallError(StatusCode.OUT_OF_RANGE, f"after_sequence: {lost}; start again from GetFleetSummary")
        if not events and sequence > self.last():
            raise CallError(StatusCode.OUT_OF_RANGE, f"after_sequence: there has been no event {sequence}")
        return events
