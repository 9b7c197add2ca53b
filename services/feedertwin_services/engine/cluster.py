"""Starting Ray, or joining a cluster, without a word to the world outside.

Left alone, Ray finds its own address through a public one, reports usage, and probes cloud metadata servers. It reads
the switches for all this on import, so nothing here imports it before they are set.
"""

import logging
import os
import secrets
import shutil
import signal
import site
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from feedertwin_services.runtime.settings import Settings, is_loopback

_log = logging.getLogger(__name__)
NAMESPACE = "feedertwin"
_MOST_EMBEDDED_WORKERS = 8
_OBJECT_STORE_BYTES = 80 << 20  # Ray's least; only the replies of large studies pass through it
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_TUNING = {
    "RAY_worker_niceness": "0",
    # The process that ran a study has its kernels loaded, and is worth keeping for the next.
    "RAY_idle_worker_killing_time_threshold_ms": str(3_600_000),
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "false",
    "RAY_ROTATION_MAX_BYTES": str(10 << 20),
    "RAY_ROTATION_BACKUP_COUNT": "1",
}


def local_environment(home: Path) -> dict[str, str]:
    """The variables under which a Ray on this machine keeps to loopback. It gets `home` as a home of its own."""
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    kept = {
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "PYTHONUSERBASE": site.getuserbase(),
    }
    return {**_QUIET, **_LOOPBACK, **_TUNING, **kept, "HOME": str(home)}


@contextmanager
def connected(settings: Settings, scratch: Path, last_words: Callable[[], None]) -> Iterator[None]:
    """If an embedded Ray dies, `last_words` is called and this process ends."""
    handler = signal.getsignal(signal.SIGTERM)
    with ExitStack() as stack:
        address = settings.ray_address
        if not address:
            address = stack.enter_context(_embedded(settings, scratch, last_words))
        else:
            host = urlsplit(address if "://" in address else f"//{address}").hostname or ""
            os.environ.update(_QUIET | (_LOOPBACK if is_loopback(host) else {}))
        import ray

        ray.init(
            address, namespace=NAMESPACE, log_to_driver=False, configure_logging=False, logging_level=logging.ERROR
        )
        stack.callback(ray.shutdown)
        signal.signal(signal.SIGTERM, handler)
        yield


@contextmanager
def _embedded(settings: Settings, scratch: Path, last_words: Callable[[], None]) -> Iterator[str]:
    """`ray.init` would also start an autoscaler and a log reader, which cost 120 MB and three seconds."""
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(mode=0o700)
    os.chdir(scratch)
    os.environ.pop("RAY_ADDRESS", None)
    # Ray runs whatever it is sent, so other users of this machine must not be able to call it.
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    os.environ.update(local_environment(scratch) | token | {"RAY_TMPDIR": str(scratch)})
    from ray.cluster_utils import Cluster

    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cluster: Any = Cluster(enable_token_auth=True)
    ending = threading.Event()
    try:
        cluster.add_node(
            num_cpus=settings.workers or min(available, _MOST_EMBEDDED_WORKERS),
            object_store_memory=_OBJECT_STORE_BYTES,
            include_dashboard=False,
            include_log_monitor=False,
            no_monitor=True,
            dashboard_agent_listen_port=0,
        )
        threading.Thread(target=_watch, args=(cluster.head_node, ending, last_words), daemon=True).start()
        yield cluster.address
    finally:
        ending.set()
        if cluster.head_node is not None:
            cluster.head_node.kill_all_processes(check_alive=False, allow_graceful=False, wait=True)
        shutil.rmtree(scratch, ignore_errors=True)


def _watch(node: Any, ending: threading.Event, last_words: Callable[[], None]) -> None:
    """Ray does not restart its own core, and its driver would wait a minute for it. The supervisor starts all anew."""
    while not ending.wait(0.25):
        dead = {"gcs_server", "raylet"} & {kind for kind, _ in node.dead_processes()}
        if dead and not ending.is_set():
            _log.error("the embedded Ray has died", extra={"processes": sorted(dead)})
            last_words()
            os.kill(os.getpid(), signal.SIGKILL)
