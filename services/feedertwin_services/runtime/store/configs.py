"""What users have told of each feeder: its model, settings, points and demand.

The fields of `ft:config:ID`:

    revision             of the last change to anything here
    created              the first revision, which tells this feeder from an earlier one of the same id
    feeder               Feeder, without its model
    versions             ListModelVersionsResponse
    model, model:N       Model, compressed: the present one, and earlier ones
    points               PointMap
    ranges               JSON: the lowest and highest tap of each tap point
    demand               the customers' totals and the curves, as `Demand.to_bytes` gives them
    report               DemandReport
    NAME_revision        when the model, the points or the demand last changed

A revision is the time in microseconds, or else one more than the last. So none comes twice even if the store is
emptied, and caches may be keyed by it.
"""

import time
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from google.protobuf.message import Message
from grpc import StatusCode

from feedertwin.api.v1.model_pb2 import Model
from feedertwin.api.v1.monitor_service_pb2 import Event
from feedertwin.api.v1.results_pb2 import Summary
from feedertwin.api.v1.telemetry_pb2 import PointMap
from feedertwin.api.v1.topology_service_pb2 import Feeder
from feedertwin_services.runtime.failures import CallError, check_limit, unknown_feeder
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store.connection import Connection

_M = TypeVar("_M", bound=Message)
_ATTEMPTS = 20

_CREATE = """
local id, limit, nodes, summary = unpack(ARGV, 1, 4)
if redis.call('HEXISTS', 'ft:feeders', id) == 1 then return -1 end
local count = redis.call('HLEN', 'ft:feeders') + 1
if count > tonumber(limit) then return count end
redis.call('DEL', 'ft:snapshot:' .. id)
redis.call('HSET', 'ft:config:' .. id, unpack(ARGV, 5))
redis.call('HSET', 'ft:feeders', id, nodes)
redis.call('HSET', 'ft:summaries', id, summary)
return count
"""

_COMMIT = """
local id, expected, nodes, moves, size = unpack(ARGV, 1, 5)
local key = 'ft:config:' .. id
if redis.call('HGET', key, 'revision') ~= expected then return 0 end
for at = 6, #ARGV, 2 do
    if ARGV[at + 1] == '' then redis.call('HDEL', key, ARGV[at])
    else redis.call('HSET', key, ARGV[at], ARGV[at + 1]) end
end
if nodes ~= '' then redis.call('HSET', 'ft:feeders', id, nodes) end
if moves ~= '-' then
    local old, new, empty = redis.call('GET', 'ft:readings:' .. id) or '', {}, string.rep('\\0', size)
    for place in string.gmatch(moves, '%S+') do
        local record = tonumber(place) < 0 and '' or string.sub(old, place * size + 1, (place + 1) * size)
        new[#new + 1] = record == '' and empty or record
    end
    redis.call('SET', 'ft:readings:' .. id, table.concat(new))
end
wake(id)
return 1
"""

_DELETE = """
local id, expected, summary, kept = unpack(ARGV, 1, 4)
if redis.call('HGET', 'ft:config:' .. id, 'revision') ~= expected then return 0 end
if summary ~= '' and redis.call('HGET', 'ft:summaries', id) ~= summary then return 0 end
for at = 5, #ARGV do redis.call('XADD', 'ft:events', 'MAXLEN', kept, '0-*', 'event', ARGV[at]) end
wake(id)
for _, kind in ipairs({'config', 'readings', 'live', 'snapshot', 'trend'}) do
    redis.call('DEL', 'ft:' .. kind .. ':' .. id)
end
for _, kind in ipairs({'feeders', 'summaries', 'owners', 'costs'}) do redis.call('HDEL', 'ft:' .. kind, id) end
return 1
"""


def pack(message: Message) -> bytes:
    return zlib.compress(message.SerializeToString(), 1)


@dataclass(frozen=True)
class Config:
    """Some fields of one feeder, as of one moment."""

    feeder_id: str
    fields: Mapping[str, bytes]

    def number(self, name: str) -> int:
        return int(self.fields.get(name, 0))

    def message(self, name: str, cls: type[_M], *, packed: bool = False) -> _M:
        data = self.fields.get(name, b"")
        return cls.FromString(zlib.decompress(data) if packed and data else data)

    @property
    def revision(self) -> int:
        return self.number("revision")

    @property
    def feeder(self) -> Feeder:
        feeder = self.message("feeder", Feeder)
        feeder.revision = self.revision
        return feeder

    @property
    def model(self) -> Model:
        return self.message("model", Model, packed=True)

    @property
    def points(self) -> PointMap:
        points = self.message("points", PointMap)
        points.feeder_id, points.etag = self.feeder_id, str(self.number("points_revision"))
        return points


@dataclass
class Change:
    """New values of fields; an empty one removes its field.

    `moves` has, for each point of a new map, its place in the old one or -1; its record has `record_bytes`.
    """

    fields: dict[str, bytes | int] = field(default_factory=dict)
    node_count: int | None = None
    moves: Sequence[int] | None = None
    record_bytes: int = 0


def next_revision(last: int = 0) -> int:
    return max(last + 1, time.time_ns() // 1000)


class Configs:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        self._redis, self._settings = connection.redis, settings
        self._create, self._commit, self._delete = map(connection.script, (_CREATE, _COMMIT, _DELETE))

    def ids(self) -> list[str]:
        return sorted(name.decode() for name in self._redis.hkeys("ft:feeders"))

    def read(self, feeder_id: str, *names: str) -> Config:
        names = ("revision", *names)
        values = self._redis.hmget(f"ft:config:{feeder_id}", names)
        if values[0] is None:
            raise unknown_feeder(feeder_id)
        return Config(feeder_id, {name: value for name, value in zip(names, values, strict=True) if value is not None})

    def feeders(self, ids: Sequence[str]) -> list[Feeder]:
        """Those that still exist."""
        pipeline = self._redis.pipeline(transaction=False)
        for feeder_id in ids:
            pipeline.hmget(f"ft:config:{feeder_id}", "revision", "feeder")
        found = zip(ids, pipeline.execute(), strict=True)
        return [Config(name, {"revision": revision, "feeder": data}).feeder for name, (revision, data) in found if data]

    def create(self, feeder_id: str, revision: int, change: Change, summary: Summary) -> None:
        fields = {**change.fields, "revision": revision, "created": revision}
        limit = self._settings.max_feeders
        count = self._create(feeder_id, limit, change.node_count, summary.SerializeToString(), *_flat(fields))
        if count < 0:
            raise CallError(StatusCode.ALREADY_EXISTS, f"feeder.id: there is a feeder {feeder_id!r} already")
        check_limit("feeder", count, limit, "feeders")

    def update(self, feeder_id: str, names: Iterable[str], decide: Callable[[Config, int], Change]) -> Config:
        """Read `names`, and store what `decide` makes of them and the new revision; again if another got there first.

        Returns those fields as they now are.
        """
        for _ in range(_ATTEMPTS):
            config = self.read(feeder_id, *names)
            revision = next_revision(config.revision)
            change = decide(config, revision)
            fields = {**change.fields, "revision": revision}
            moves = "-" if change.moves is None else " ".join(map(str, change.moves))
            arguments = config.revision, change.node_count or "", moves, change.record_bytes
            if self._commit(feeder_id, *arguments, *_flat(fields)):
                written = {name: b"%d" % value if isinstance(value, int) else value for name, value in fields.items()}
                return Config(feeder_id, {**config.fields, **written})
        raise _contended(feeder_id)

    def delete(self, feeder_id: str, decide: Callable[[Feeder, Summary], Sequence[Event]]) -> None:
        """`decide` may refuse, and gives the events that clear the feeder's alarms."""
        for attempt in range(_ATTEMPTS):
            config = self.read(feeder_id, "feeder")
            summary = self._redis.hget("ft:summaries", feeder_id) or b""
            events = [event.SerializeToString() for event in decide(config.feeder, Summary.FromString(summary))]
            # A feeder that is estimated without pause must still be deletable.
            expected = summary if attempt < _ATTEMPTS - 1 else ""
            if self._delete(feeder_id, config.revision, expected, self._settings.kept_events, *events):
                return
        raise _contended(feeder_id)


def _flat(fields: Mapping[str, bytes | int]) -> list[str | bytes | int]:
    return [part for pair in fields.items() for part in pair]


def _contended(feeder_id: str) -> CallError:
    return CallError(StatusCode.ABORTED, f"feeder_id: others keep changing {feeder_id!r}; try again")
