"""The parts of a summary that do not come from an estimate."""

import time

from feedertwin.api.v1.results_pb2 import STATUS_WAITING, Summary
from feedertwin.api.v1.topology_service_pb2 import Feeder
from feedertwin_services.runtime.requests import seconds
from feedertwin_services.runtime.settings import Settings


def waiting_summary(feeder: Feeder, settings: Settings) -> Summary:
    return Summary(
        feeder_id=feeder.id,
        display_name=feeder.display_name,
        status=STATUS_WAITING,
        reason="there are no readings yet",
        model_version=feeder.model_version,
        revision=feeder.revision,
        simulated=feeder.options.simulated,
        stale_after_seconds=feeder.options.stale_after_seconds or settings.stale_after_s,
    )


def set_age(summary: Summary) -> Summary:
    """As of now, just before it is sent."""
    if summary.HasField("scan_time"):
        summary.age_seconds = max(
            time.time() - seconds(summary.receive_time if summary.simulated else summary.scan_time), 0
        )
        summary.stale = summary.age_seconds > summary.stale_after_seconds
    return summary
