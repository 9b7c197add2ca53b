"""The connection, the format version, and the names of the keys.

    ft:format            the format version
    ft:feeders           hash: id -> node count
    ft:config:ID         hash: what users have told of a feeder (configs.py)
    ft:readings:ID       one fixed record for each point (readings.py)
    ft:live:ID           hash: the numbers of the latest scan and snapshot, and of a snapshot that was asked for
    ft:summaries         hash: id -> Summary
    ft:snapshot:ID       hash: the latest snapshot's tables (results.py)
    ft:trend:ID          list of Summary
    ft:events            stream of Event
    ft:lease, ft:workers, ft:owners, ft:costs, ft:due:WORKER, ft:dismissed:WORKER
                         who estimates what (roster.py)
    ft:studies, ft:wanted:TICKET, ft:reply:TICKET
                         studies on request (studies.py)

Whatever must be atomic is one Lua script.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from feedertwin.errors import InputError
from feedertwin_services.runtime.paths import socket_path
from feedertwin_services.runtime.settings import Settings

FORMAT_VERSION = 1
StoreError = redis.RedisError

_HELPERS = """
local function wake(id)
    local owner = redis.call('HGET', 'ft:owners', id)
    if owner then
        local now = redis.call('TIME')
        redis.call('ZADD', 'ft:due:' .. owner, 'NX', now[1] + now[2] / 1e6, id)
    end
end
-- What a script writes after this stays out of the append-only file, because it is bulky or soon rebuilt.
local function volatile() redis.set_repl(redis.REPL_NONE) end
"""


class Connection:
    def __init__(self, settings: Settings, timeout_s: float = 5.0) -> None:
        url = settings.redis_url or f"unix://{socket_path(Path(settings.data_dir))}"
        options: dict[str, Any] = {"socket_timeout": timeout_s, "socket_connect_timeout": 2.0, "protocol": 2}
        # A script that may have run must not be sent again behind the caller's back.
        options |= {"retry": Retry(NoBackoff(), 0), "password": settings.redis_password or None}
        options["max_connections"] = 2 * settings.max_streams + 200
        if settings.read("redis_ca_file"):
            if not url.startswith("rediss://"):
                raise InputError("--redis-ca-file needs a --redis-url that begins with rediss://")
            options["ssl_ca_certs"] = settings.redis_ca_file
        try:
            if settings.redis_url:
                self.redis: Any = redis.Redis.from_url(url, **options)
            else:
                self.redis = redis.Redis(unix_socket_path=url.removeprefix("unix://"), **options)
        except ValueError:
            raise InputError("--redis-url must be redis://HOST:PORT/DB, rediss://… or unix://PATH") from None

    def script(self, source: str) -> Callable[..., Any]:
        script = self.redis.register_script(_HELPERS + source)
        return lambda *arguments: script(args=arguments)

    def check_format(self) -> None:
        """Mark an empty store as ours, and refuse one that a newer release has written."""
        found = self.redis.set("ft:format", FORMAT_VERSION, nx=True, get=True)
        if found is not None and found != str(FORMAT_VERSION).encode():
            version = found.decode(errors="replace")
            raise InputError(f"the store has format {version}, and this release knows {FORMAT_VERSION}; upgrade it")
