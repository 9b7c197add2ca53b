"""What the verbs that work on a platform share."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin.errors import FeedertwinError, InputError, printable
from feedertwin_services.runtime.settings import Settings, add_settings

if TYPE_CHECKING:
    from feedertwin.api.client import Client
    from feedertwin.api.v1.results_pb2 import Summary
    from feedertwin_services.runtime.store.connection import Connection


def add_client_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, ("ports", "client"))


@contextmanager
def calling(args: argparse.Namespace) -> Iterator["Client"]:
    from feedertwin.api.client import service_errors
    from feedertwin_services.runtime.connect import connect

    with connect(Settings.load(args)) as client, service_errors():
        yield client


@contextmanager
def opened_store(args: argparse.Namespace, *, must_exist: bool) -> Iterator["Connection"]:
    """The platform's store. An embedded one that is not running is started for the while."""
    from feedertwin_services.runtime.store.connection import Connection, StoreError
    from feedertwin_services.supervisor.platform import Platform

    settings = Settings.load(args, log_level="warning")
    with ExitStack() as stack:
        if not settings.redis_url:
            if must_exist and not Path(settings.data_dir, "appendonlydir").is_dir():
                raise InputError(f"{settings.data_dir} holds no store; give the platform's --data-dir or --redis-url")
            stack.enter_context(Platform(settings, ["store"]))
        try:
            yield Connection(settings, timeout_s=600.0)
        except StoreError as error:
            raise FeedertwinError(f"the store cannot be used: {error}") from None


def summary_line(summary: "Summary") -> str:
    from feedertwin.api import enums
    from feedertwin.api.v1.results_pb2 import Status

    time = summary.scan_time.ToJsonString() if summary.HasField("scan_time") else "-"
    parts = [
        time,
        summary.feeder_id,
        enums.words(Status.DESCRIPTOR).get(summary.status, "?") + " (stale)" * summary.stale,
    ]
    if summary.HasField("extremes"):
        extremes = summary.extremes
        parts += [f"{extremes.min_v_pu:.3f}–{extremes.max_v_pu:.3f} pu", f"{extremes.load_kw:,.0f} kW"]
        parts.append(f"J = {summary.objective:.1f} for {summary.dof}")
    parts += [summary.reason, *(f"[{alarm.message}]" for alarm in summary.alarms)]
    return printable("  ".join(filter(None, parts)))
