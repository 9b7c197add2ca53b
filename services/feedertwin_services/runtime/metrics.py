"""Every metric of the platform. No label takes more values than the API has names, or than a setting allows.

Each monitor replica hears of every snapshot, so the metrics of `Fleet` are the same on all of them: combine replicas
with max, not with sum. All other metrics count what one process did.
"""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)

# Gauges that the monitor works out from the latest summaries when it is scraped: (help, labels).
FLEET_GAUGES = {
    "feedertwin_feeders": ("Feeders by the status of their latest estimate.", ("status",)),
    "feedertwin_stale_feeders": ("Feeders whose snapshot is stale.", ()),
    "feedertwin_snapshot_age_max_seconds": ("The age of the oldest snapshot.", ()),
    "feedertwin_alarms": ("Standing alarms.", ("kind",)),
    "feedertwin_rejected_readings": ("Readings that the latest estimates left out as wrong.", ()),
    "feedertwin_expired_readings": ("Points whose reading has expired.", ()),
    "feedertwin_undetectable_readings": ("Readings whose errors could not be seen.", ()),
    "feedertwin_unverifiable_generators": ("Generators whose declared output the meters cannot check.", ()),
    # These are given for the first `metrics_feeder_limit` feeders, in order of id.
    "feedertwin_feeder_converged": ("1 if the latest estimate converged.", ("feeder",)),
    "feedertwin_feeder_snapshot_age_seconds": ("The age of the latest snapshot.", ("feeder",)),
    "feedertwin_feeder_iterations": ("Iterations of the latest estimate.", ("feeder",)),
    "feedertwin_feeder_objective_ratio": ("J over its degrees of freedom.", ("feeder",)),
    "feedertwin_feeder_alarms": ("Standing alarms.", ("feeder",)),
}


class Server:
    """On every service."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self.healthy = Gauge("feedertwin_healthy", "1 if the gRPC health check passes.", registry=registry)
        self.store_up = Gauge("feedertwin_store_up", "1 if Redis answers.", registry=registry)
        self.workers = Gauge("feedertwin_workers", "Estimating actors that are alive.", registry=registry)
        self.streams = Gauge("feedertwin_open_streams", "Streams that are open.", registry=registry)
        self.calls = Counter("feedertwin_rpc_total", "Calls that ended.", ["method", "code"], registry=registry)
        self.seconds = Histogram(
            "feedertwin_rpc_seconds", "How long unary calls took.", ["method"], buckets=_SECONDS, registry=registry
        )


class Ingest:
    """On the monitor."""

    def __init__(self, registry: CollectorRegistry) -> None:
        readings = Counter("feedertwin_readings_total", "Readings received.", ["result"], registry=registry)
        self.accepted, self.late, self.rejected = map(readings.labels, ("accepted", "late", "rejected"))
        self.skipped = Counter(
            "feedertwin_watch_skipped_total", "Snapshots that a slow watcher was not sent.", registry=registry
        )


class Fleet:
    """On the monitor."""

    def __init__(self, registry: CollectorRegistry) -> None:
        def histogram(name: str, purpose: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(name, purpose, buckets=buckets, registry=registry)

        self.estimates = Counter("feedertwin_estimates_total", "Estimates made.", ["status"], registry=registry)
        self.merged = Counter("feedertwin_merged_scans_total", "Scans merged into a later one.", registry=registry)
        self.findings = Counter("feedertwin_findings_total", "Findings, scan by scan.", ["kind"], registry=registry)
        self.iterations = histogram(
            "feedertwin_estimate_iterations", "Iterations of an estimate.", (1, 2, 3, 4, 6, 8, 12, 20, 40)
        )
        self.objective = histogram(
            "feedertwin_estimate_objective_ratio", "J over its degrees of freedom.", (0.25, 0.5, 1, 1.5, 2, 3, 5, 10)
        )
        self.seconds = histogram("feedertwin_estimate_seconds", "How long an estimate took.", _SECONDS)
        self.latency = histogram(
            "feedertwin_snapshot_latency_seconds", "From a scan's arrival to its snapshot.", _SECONDS
        )
