"""What Ray runs. The scheduler imports this, so the numerics are imported only once inside a worker."""

import logging
from collections import deque

from feedertwin_services.runtime.logs import JsonFormatter, start_logging
from feedertwin_services.runtime.settings import Settings


class _Outbox(logging.Handler):
    """Ray would keep a worker's log on its own node. These lines go back to the scheduler, which logs them."""

    def __init__(self, process: str, settings: Settings) -> None:
        super().__init__()
        self.setFormatter(JsonFormatter(process, settings))
        self._lines: deque[str] = deque(maxlen=200)
        start_logging(self, settings)

    def emit(self, record: logging.LogRecord) -> None:
        self._lines.append(self.format(record))

    def take(self) -> list[str]:
        return [self._lines.popleft() for _ in range(len(self._lines))]


class FeederActor:
    def __init__(self, name: str, settings_json: str) -> None:
        settings = Settings.from_json(settings_json)
        self._outbox = _Outbox(name, settings)
        from feedertwin_services.engine.worker import Worker

        Worker(name, settings).start()

    def ping(self) -> list[str]:
        return self._outbox.take()


def run_study(kind: str, request: bytes, settings_json: str) -> tuple[str, bytes, list[str]]:
    """The status code's name, the response or the error's text, and the log."""
    settings = Settings.from_json(settings_json)
    outbox = _Outbox("study", settings)
    from feedertwin_services.engine.studies import answer

    return *answer(kind, request, settings), outbox.take()
