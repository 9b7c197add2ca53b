"""Which scheduler leads, which workers live, and which of them owns each feeder. All times are Redis's own.

A worker's queue is a set of feeders in order of their first call, so it cannot grow beyond the fleet.
"""

from collections.abc import Iterable, Mapping
from typing import Literal

from feedertwin_services.runtime.store.connection import Connection

LIFE_S = 5  # of a lease or a heartbeat
RENEWAL_TIMEOUT_S = 1.5  # so that a renewal that is lost on the way is sent again within that life
_TAKEN = 16

_LEAD = f"""
local holder = redis.call('GET', 'ft:lease')
if holder and holder ~= ARGV[1] then return 0 end
volatile()
redis.call('SET', 'ft:lease', ARGV[1], 'EX', {LIFE_S})
return 1
"""

_RESIGN = """
if redis.call('GET', 'ft:lease') == ARGV[1] then redis.call('DEL', 'ft:lease') end
"""

_BEAT = f"""
if redis.call('EXISTS', 'ft:dismissed:' .. ARGV[1]) == 1 then return -1 end
volatile()
redis.call('ZADD', 'ft:workers', redis.call('TIME')[1] + {LIFE_S}, ARGV[1])
return redis.call('EXISTS', 'ft:lease')
"""

_ALIVE = """
volatile()
redis.call('ZREMRANGEBYSCORE', 'ft:workers', '-inf', '(' .. redis.call('TIME')[1])
return redis.call('ZRANGE', 'ft:workers', 0, -1)
"""

# The old owner is woken too, so that it lets go of the feeder.
_ASSIGN = """
if redis.call('GET', 'ft:lease') ~= ARGV[1] then return end
for at = 2, #ARGV, 2 do
    local id = ARGV[at]
    if redis.call('HEXISTS', 'ft:feeders', id) == 1 then
        local old = redis.call('HGET', 'ft:owners', id)
        if old and redis.call('ZSCORE', 'ft:workers', old) then wake(id)
        elseif old then redis.call('DEL', 'ft:due:' .. old) end
        redis.call('HSET', 'ft:owners', id, ARGV[at + 1])
        wake(id)
    end
end
"""

_WAKE = """
for _, id in ipairs(ARGV) do wake(id) end
"""


class Roster:
    def __init__(self, connection: Connection, renewals: Connection) -> None:
        self._redis = connection.redis
        self._lead, self._beat = map(renewals.script, (_LEAD, _BEAT))
        self._resign, self._alive = map(connection.script, (_RESIGN, _ALIVE))
        self._assign, self._wake = map(connection.script, (_ASSIGN, _WAKE))

    def lead(self, scheduler: str) -> bool:
        """Take or renew the lease, unless another has it."""
        return bool(self._lead(scheduler))

    def resign(self, scheduler: str) -> None:
        self._resign(scheduler)

    def beat(self, worker: str) -> Literal["led", "alone", "dismissed"]:
        """Say that a worker lives, and learn whether a scheduler does and still wants it."""
        answer = self._beat(worker)
        return "dismissed" if answer < 0 else "led" if answer else "alone"

    def alive(self) -> list[str]:
        return sorted(name.decode() for name in self._alive())

    def dismiss(self, worker: str) -> None:
        """An actor can outlive its Ray node, where only the store can still tell it to end."""
        pipeline = self._redis.pipeline().set(f"ft:dismissed:{worker}", 1, ex=3600)
        pipeline.zrem("ft:workers", worker).delete(f"ft:due:{worker}").execute()

    def has_unowned(self) -> bool:
        feeders, owned = self._redis.pipeline().hlen("ft:feeders").hlen("ft:owners").execute()
        return bool(feeders != owned)

    def sizes(self) -> dict[str, int]:
        return {name.decode(): int(nodes) for name, nodes in self._redis.hgetall("ft:feeders").items()}

    def owners(self) -> dict[str, str]:
        return {name.decode(): owner.decode() for name, owner in self._redis.hgetall("ft:owners").items()}

    def take_costs(self) -> dict[str, float]:
        """The CPU seconds that each feeder has used since the last call."""
        costs, _ = self._redis.pipeline().hgetall("ft:costs").delete("ft:costs").execute()
        return {name.decode(): float(seconds) for name, seconds in costs.items()}

    def assign(self, scheduler: str, owners: Mapping[str, str]) -> None:
        self._assign(scheduler, *(part for pair in owners.items() for part in pair))

    def wake(self, feeder_ids: Iterable[str]) -> None:
        self._wake(*feeder_ids)

    def next_due(self, worker: str, wait_s: float) -> list[str]:
        """The feeders that have waited longest. Taking several at once spares the store a write to disk for each."""
        found = self._redis.bzmpop(wait_s, 1, [f"ft:due:{worker}"], min=True, count=_TAKEN)
        return [] if found is None else [name.decode() for name, _ in found[1]]
