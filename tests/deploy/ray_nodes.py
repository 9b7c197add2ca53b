"""Stands in for KubeRay, on loopback: a head without CPUs that takes clients on a port, and one worker.

`python ray_nodes.py FOLDER PORT` runs until its standard input closes.
"""

import os
import sys
from pathlib import Path

from feedertwin_services.engine.cluster import local_environment

if __name__ == "__main__":
    folder, port = sys.argv[1:]
    os.environ.update(local_environment(Path(folder)) | {"RAY_TMPDIR": folder})
    from ray.cluster_utils import Cluster

    cluster = Cluster(enable_token_auth=True)
    small = {"object_store_memory": 100_000_000, "include_log_monitor": False, "dashboard_agent_listen_port": 0}
    try:
        cluster.add_node(
            num_cpus=0,
            ray_client_server_port=int(port),
            include_dashboard=False,
            no_monitor=True,
            **small,
        )
        cluster.add_node(num_cpus=1, **small)
        sys.stdin.read()
    finally:
        for node in cluster.list_all_nodes():
            node.kill_all_processes(check_alive=False, allow_graceful=False, wait=True)
