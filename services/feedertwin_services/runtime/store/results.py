"""Summaries and snapshots.

A snapshot is kept in parts: a field of `ft:snapshot:ID` for each table, and another for that table's labels. Each is a
serialised Snapshot, so any choice of them joins into one by concatenation. The parts are not logged to disk. They
carry their sequence number, and those that a restarted Redis brings back from an old dump do not count.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from feedertwin.api.v1.load_estimator_service_pb2 import Allocation
from feedertwin.api.v1.monitor_service_pb2 import Event
from feedertwin.api.v1.results_pb2 import Snapshot, Summary
from feedertwin_services.runtime.failures import unknown_feeder
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store.connection import Connection, StoreError
from feedertwin_services.runtime.store.events import sequence_of

PARTS = ("voltages", "branches", "devices", "residuals", "generation", "findings", "violations", "settings")
LABELLED = PARTS[:3]

_INPUTS = """
local id = ARGV[1]
local revision = redis.call('HGET', 'ft:config:' .. id, 'revision')
if not revision then return false end
local scan, latest, wanted = unpack(redis.call('HMGET', 'ft:live:' .. id, 'scan', 'sequence', 'wanted'))
local sequence, labelled = unpack(redis.call('HMGET', 'ft:snapshot:' .. id, 'sequence', 'labelled'))
local owed = sequence ~= latest or tonumber(wanted or 0) > tonumber(latest or 0)
return {
    redis.call('HGET', 'ft:owners', id) or '', revision, scan or 0, redis.call('GET', 'ft:readings:' .. id) or '',
    redis.call('HGET', 'ft:summaries', id), labelled or '', owed and 1 or 0
}
"""

_WRITE = """
local id, worker, created, previous, needed, summary, trend = unpack(ARGV, 1, 7)
local kept, kept_events, cost, n_events, channel = unpack(ARGV, 8, 12)
if redis.call('HGET', 'ft:owners', id) ~= worker then return 0 end
if redis.call('HGET', 'ft:config:' .. id, 'created') ~= created then return 0 end
if (redis.call('HGET', 'ft:live:' .. id, 'sequence') or '0') ~= previous then return 0 end
if needed ~= '' and redis.call('HGET', 'ft:snapshot:' .. id, 'labelled') ~= needed then return 0 end
local sequence = redis.call('HINCRBY', 'ft:live:' .. id, 'sequence', 1)
redis.call('HSET', 'ft:summaries', id, summary)
for at = 13, 12 + n_events do redis.call('XADD', 'ft:events', 'MAXLEN', kept_events, '0-*', 'event', ARGV[at]) end
if trend ~= '' and redis.call('RPUSH', 'ft:trend:' .. id, trend) > tonumber(kept) then
    redis.call('LTRIM', 'ft:trend:' .. id, '-' .. kept, -1)
end
volatile()
redis.call('HSET', 'ft:snapshot:' .. id, 'sequence', sequence, unpack(ARGV, 13 + n_events))
redis.call('HINCRBYFLOAT', 'ft:costs', id, cost)
redis.call('PUBLISH', channel, summary)
return 1
"""

_READ = """
local id, known, n_tables = ARGV[1], ARGV[2], tonumber(ARGV[3])
local summary = redis.call('HGET', 'ft:summaries', id)
if not summary then return false end
local key, latest = 'ft:snapshot:' .. id, redis.call('HGET', 'ft:live:' .. id, 'sequence')
if not latest then return {summary, '', 1, {}} end
local sequence, layout = unpack(redis.call('HMGET', key, 'sequence', 'layout'))
if sequence ~= latest then return {summary, '', 0, {}} end
local last = (layout == known or layout == '') and 3 + n_tables or #ARGV
return {summary, layout, 1, last > 3 and redis.call('HMGET', key, unpack(ARGV, 4, last)) or {}}
"""

_PUT_ALLOCATION = """
local id, revision, allocation = unpack(ARGV)
if redis.call('HGET', 'ft:config:' .. id, 'revision') ~= revision then return end
volatile()
redis.call('HSET', 'ft:snapshot:' .. id, 'allocation', allocation)
"""


@dataclass(frozen=True)
class Inputs:
    """What one cycle starts from, as of one moment."""

    owner: str
    revision: int
    scan: int
    records: bytes
    previous: Summary
    labelled: str  # the layout whose labels are stored
    owed: bool  # a snapshot was asked for, or the last one's parts are lost

    @property
    def has_news(self) -> bool:
        return self.owed or (self.scan, self.revision) != (self.previous.scan_number, self.previous.revision)


@dataclass(frozen=True)
class Outcome:
    """What one cycle leaves. `parts` has the labels too, if those of its layout are not stored yet."""

    summary: Summary
    layout: str
    parts: Mapping[str, bytes]
    events: Sequence[Event]
    cpu_s: float


class Results:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        self._redis, self._settings = connection.redis, settings
        self._inputs, self._write, self._read = map(connection.script, (_INPUTS, _WRITE, _READ))
        self._put_allocation = connection.script(_PUT_ALLOCATION)
        # Channels, unlike keys, are shared by all the databases of one Redis.
        self._channel = f"ft:snapshots:{self._redis.connection_pool.connection_kwargs.get('db', 0)}"

    def inputs(self, feeder_id: str) -> Inputs | None:
        found = self._inputs(feeder_id)
        if found is None:
            return None
        owner, revision, scan, records, summary, labelled, owed = found
        previous = Summary.FromString(summary)
        return Inputs(owner.decode(), int(revision), int(scan), records, previous, labelled.decode(), bool(owed))

    def write(self, worker: str, created: int, outcome: Outcome, *, in_trend: bool) -> bool:
        """The write is fenced: it needs the feeder's present owner, and no other snapshot since its inputs."""
        summary, trend = outcome.summary, Summary()
        if in_trend:
            trend.CopyFrom(summary)
            for name in ("alarms", "feeder_id", "display_name", "reason"):
                trend.ClearField(name)
        fields = {**dict.fromkeys(PARTS, b""), **outcome.parts, "layout": outcome.layout.encode()}
        if f"{LABELLED[0]}.labels" in fields:
            fields["labelled"] = fields["layout"]
        return bool(
            self._write(
                *(
                    summary.feeder_id,
                    worker,
                    created,
                    summary.sequence - 1,
                    "" if "labelled" in fields else outcome.layout,
                ),
                *(summary.SerializeToString(), trend.SerializeToString()),
                *(self._settings.kept_summaries, self._settings.kept_events, outcome.cpu_s, len(outcome.events)),
                self._channel,
                *(event.SerializeToString() for event in outcome.events),
                *(part for pair in fields.items() for part in pair),
            )
        )

    def snapshot(self, feeder_id: str, parts: Sequence[str], known_layout: str | None = "") -> tuple[Snapshot, bool]:
        """Labels come unless the layout is the known one, or that is None. The flag is false if the parts were lost."""
        labels = [f"{part}.labels" for part in parts if part in LABELLED and known_layout is not None]
        found = self._read(feeder_id, known_layout or "", len(parts), *parts, *labels)
        if found is None:
            raise unknown_feeder(feeder_id)
        summary, layout, whole, data = found
        snapshot = Snapshot.FromString(b"".join(filter(None, data)))
        snapshot.summary.ParseFromString(summary)
        snapshot.layout_id = layout.decode()
        return snapshot, bool(whole)

    def fleet(self) -> tuple[list[Summary], int]:
        """Every summary in order of id, and the sequence number of the last event before them."""
        pipeline = self._redis.pipeline()
        summaries, last = pipeline.hvals("ft:summaries").xrevrange("ft:events", count=1).execute()
        ordered = sorted(map(Summary.FromString, summaries), key=lambda summary: summary.feeder_id)
        return ordered, sequence_of(last[0][0]) if last else 0

    def trend(self, feeder_id: str) -> list[Summary]:
        pipeline = self._redis.pipeline()
        exists, entries = pipeline.hexists("ft:feeders", feeder_id).lrange(f"ft:trend:{feeder_id}", 0, -1).execute()
        if not exists:
            raise unknown_feeder(feeder_id)
        return [Summary.FromString(entry) for entry in entries]

    def put_allocation(self, allocation: Allocation) -> None:
        self._put_allocation(allocation.feeder_id, allocation.revision, allocation.SerializeToString())

    def allocation(self, feeder_id: str) -> Allocation | None:
        stored = self._redis.hget(f"ft:snapshot:{feeder_id}", "allocation")
        return None if stored is None else Allocation.FromString(stored)

    def announcements(self) -> Iterator[Summary | None]:
        """None once the subscription stands, and then each new summary. It ends only with an error."""
        with self._redis.pubsub() as subscription:
            subscription.subscribe(self._channel)
            silent_s = 0
            while silent_s < 5:
                message = subscription.get_message(timeout=1.0)
                silent_s = 0 if message else silent_s + 1
                if message is None:
                    subscription.ping()
                elif message["type"] == "message":
                    yield Summary.FromString(message["data"])
                elif message["type"] == "subscribe":
                    yield None
        raise StoreError("Redis does not answer")
