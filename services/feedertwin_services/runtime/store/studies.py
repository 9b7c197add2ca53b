"""The short queue by which services hand studies to the scheduler, so that no service needs Ray."""

import secrets
import time
from dataclasses import dataclass

from grpc import StatusCode

from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.store.connection import Connection

MAX_WAITING = 16

_SUBMIT = f"""
if redis.call('LLEN', 'ft:studies') >= {MAX_WAITING} then return 0 end
volatile()
redis.call('SET', 'ft:wanted:' .. ARGV[1], 1, 'PX', ARGV[2])
return redis.call('RPUSH', 'ft:studies', ARGV[3])
"""

_REPLY = """
volatile()
redis.call('RPUSH', 'ft:reply:' .. ARGV[1], ARGV[2])
redis.call('EXPIRE', 'ft:reply:' .. ARGV[1], 30)
"""


@dataclass(frozen=True)
class Study:
    ticket: str
    kind: str
    request: bytes

    def encode(self) -> bytes:
        return f"{self.ticket} {self.kind} ".encode() + self.request


class Studies:
    def __init__(self, connection: Connection) -> None:
        self._redis = connection.redis
        self._submit, self._reply = connection.script(_SUBMIT), connection.script(_REPLY)

    def submit(self, kind: str, request: bytes, timeout_s: float) -> Study:
        study = Study(f"{time.time_ns():x}{secrets.token_hex(4)}", kind, request)
        if not self._submit(study.ticket, max(round(1e3 * timeout_s), 1), study.encode()):
            raise CallError(StatusCode.RESOURCE_EXHAUSTED, f"{MAX_WAITING} studies are waiting already; try again soon")
        return study

    def answer(self, study: Study, wait_s: float) -> bytes | None:
        found = self._redis.blpop(f"ft:reply:{study.ticket}", wait_s)
        if found is None:
            return None
        code, _, body = found[1].partition(b" ")
        if code != b"OK":
            raise CallError(StatusCode[code.decode()], body.decode())
        return bytes(body)

    def withdraw(self, study: Study) -> None:
        self._redis.pipeline().delete(f"ft:wanted:{study.ticket}").lrem("ft:studies", 1, study.encode()).execute()

    def take(self, wait_s: float) -> Study | None:
        found = self._redis.blpop("ft:studies", wait_s)
        if found is None:
            return None
        ticket, kind, request = found[1].split(b" ", 2)
        return Study(ticket.decode(), kind.decode(), request)

    def is_wanted(self, study: Study) -> bool:
        return bool(self._redis.exists(f"ft:wanted:{study.ticket}"))

    def reply(self, study: Study, code: str, body: bytes) -> None:
        """`code` is a status code's name. `body` is the response, or else the error's text."""
        self._reply(study.ticket, code.encode() + b" " + body)
