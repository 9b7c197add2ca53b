"""Each point's newest reading. There is no queue: a feeder's readings are one string with a record for each point."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass

from feedertwin_services.runtime.failures import unknown_feeder
from feedertwin_services.runtime.store.connection import Connection

# Times are seconds since 1970, and 0 where there is no reading. A NaN value is a withdrawn reading, and a NaN sigma
# is the default accuracy. `doubt` multiplies the sigma.
RECORD_FIELDS = ("time", "value", "sigma", "doubt", "received")
RECORD = struct.Struct("<5d")
_PLACE = struct.Struct("<I")

_MERGE = f"""
local id, revision, batch = unpack(ARGV)
if redis.call('HGET', 'ft:config:' .. id, 'revision') ~= revision then return false end
local key, size, step = 'ft:readings:' .. id, {RECORD.size}, {_PLACE.size + RECORD.size}
local accepted, run, start = 0, {{}}, 0
local function flush()
    if #run > 0 then redis.call('SETRANGE', key, start * size, table.concat(run)) end
    run = {{}}
end
if #batch > 0 then
    local first, last = struct.unpack('<I4', batch, 1), struct.unpack('<I4', batch, #batch - step + 1)
    local stored = redis.call('GETRANGE', key, first * size, last * size + size - 1)
    for at = 1, #batch, step do
        local place, time = struct.unpack('<I4d', batch, at)
        local offset = (place - first) * size
        if offset >= #stored or time > struct.unpack('<d', stored, offset + 1) then
            if place ~= start + #run then flush() start = place end
            run[#run + 1] = string.sub(batch, at + step - size, at + step - 1)
            accepted = accepted + 1
        end
    end
    flush()
end
if accepted == 0 then return {{0, tonumber(redis.call('HGET', 'ft:live:' .. id, 'scan') or 0)}} end
wake(id)
return {{accepted, redis.call('HINCRBY', 'ft:live:' .. id, 'scan', 1)}}
"""

_REQUEST = """
local id = ARGV[1]
local revision = redis.call('HGET', 'ft:config:' .. id, 'revision')
if not revision then return false end
wake(id)
local live = redis.call('HMGET', 'ft:live:' .. id, 'scan', 'sequence')
redis.call('HSET', 'ft:live:' .. id, 'wanted', (live[2] or 0) + 1)
return {revision, live[1] or 0, live[2] or 0}
"""


@dataclass(frozen=True)
class Marks:
    """How far a feeder has got."""

    revision: int
    scan: int
    sequence: int


class Readings:
    def __init__(self, connection: Connection) -> None:
        self._merge, self._request = connection.script(_MERGE), connection.script(_REQUEST)

    def merge(self, feeder_id: str, revision: int, records: Mapping[int, bytes]) -> tuple[int, int] | None:
        """Keep those of `records`, by place, that are newer than the stored ones, and wake the feeder's worker.

        Returns how many were, and the scan's number; or None if the feeder is no longer at `revision`.
        """
        batch = b"".join([_PLACE.pack(place) + records[place] for place in sorted(records)])
        result = self._merge(feeder_id, revision, batch)
        return None if result is None else (result[0], result[1])

    def request_estimate(self, feeder_id: str) -> Marks:
        found = self._request(feeder_id)
        if found is None:
            raise unknown_feeder(feeder_id)
        return Marks(*map(int, found))
