"""The demo's own platform: embedded, and by default in a folder that goes when the demo does."""

import argparse
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from feedertwin.errors import FeedertwinError, InputError
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.supervisor.platform import Platform
from feedertwin_services.supervisor.preflight import with_free_ports

# One worker keeps up, and a second would only compile the same kernels beside it.
_PACE = {"workers": 1, "stale_after_s": 15.0, "allocation_interval_s": 20.0}
# Simulated data must not reach a real store or cluster through a variable that was set for `serve`.
_OUTSIDE = "_REDIS_URL", "_ADDRESS", "_DATA_DIR"
_REFUSAL_S = 0.3  # a port that is taken shows within this


@contextmanager
def launched(args: argparse.Namespace, on_start: Callable[[Settings], None]) -> Iterator[tuple[Platform, Future[None]]]:
    """A platform that is still starting, so that the caller can work meanwhile, and the outcome of its start."""

    def start() -> None:
        platform.start()
        on_start(platform.settings)

    with _folder(args.data_dir) as folder:
        platform = Platform(_settings(args, folder))
        try:
            with ThreadPoolExecutor(1) as pool:
                starting = pool.submit(start)
                if wait([starting], _REFUSAL_S).done:
                    starting.result()
                yield platform, starting
        finally:
            platform.stop()


@contextmanager
def _folder(given: str | None) -> Iterator[Path]:
    """A temporary one stays if the platform fails, because the error points to the log in it."""
    folder, keep = Path(given or tempfile.mkdtemp(prefix="feedertwin-demo-")).expanduser(), bool(given)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        yield folder
    except FeedertwinError as error:
        keep |= not isinstance(error, InputError)
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)


def _settings(args: argparse.Namespace, folder: Path) -> Settings:
    environment = {name: value for name, value in os.environ.items() if not name.endswith(_OUTSIDE)}
    settings = Settings.load(args, environment, data_dir=str(folder), log_file=str(folder / "demo.log"), **_PACE)
    if settings.tokens or settings.tokens_file:
        token = secrets.token_urlsafe()
        settings = replace(settings, tokens=f"{settings.tokens},admin:{token}", token=token)
    return with_free_ports(settings) if args.free_ports else settings
