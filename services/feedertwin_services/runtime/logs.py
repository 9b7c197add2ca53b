"""Logs, as one JSON object on each line."""

import json
import logging
import sys
from datetime import UTC, datetime
from urllib.parse import unquote, urlsplit

from feedertwin_services.runtime.settings import Settings

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class JsonFormatter(logging.Formatter):
    """Whatever a record was given as `extra` becomes fields."""

    def __init__(self, process: str, settings: Settings) -> None:
        super().__init__()
        self._process = process
        password = urlsplit(settings.redis_url).password or ""
        # Nothing of ours logs these, but a library's error might quote one.
        secrets = (settings.redis_password, password, unquote(password), settings.token)
        self._secrets = [json.dumps(secret)[1:-1] for secret in secrets if secret]

    def format(self, record: logging.LogRecord) -> str:
        if hasattr(record, "formatted"):
            return str(record.formatted)
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": self._process,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD and name[0] != "_"},
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        line = json.dumps(entry, default=str)
        for secret in self._secrets:
            line = line.replace(secret, "***")
        return line


def log_handler(process: str, settings: Settings) -> logging.Handler:
    handler: logging.Handler = (
        logging.FileHandler(settings.log_file, encoding="utf-8")
        if settings.log_file
        else logging.StreamHandler(sys.stderr)
    )
    handler.setFormatter(JsonFormatter(process, settings))
    return handler


def start_logging(handler: logging.Handler, settings: Settings) -> None:
    """Our own loggers follow the setting, and libraries' only warn."""
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("feedertwin_services").setLevel(settings.log_level.upper())
    logging.captureWarnings(True)


def relay(lines: list[str]) -> None:
    """Log what another process has formatted already."""
    for line in lines:
        logging.getLogger().handle(logging.makeLogRecord({"levelno": logging.ERROR, "formatted": line}))
