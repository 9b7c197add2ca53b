"""An outside Ray cluster on loopback.

`python ray_cluster.py FOLDER [CLIENT_PORT]` starts the head. It adds a node for each line of its standard input, and
ends when that closes.
"""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest


class RayNodes:
    """A Ray cluster in a process of its own, with a head that has no CPUs."""

    def __init__(self, process):
        self._process = process
        self.address = process.stdout.readline().strip()

    def add(self):
        """Adds a node with one CPU. Returns the start of its id, and its raylet's pid."""
        print(file=self._process.stdin, flush=True)
        node, pid = self._process.stdout.readline().split()
        return node[:8], int(pid)


@contextmanager
def ray_nodes():
    """While it lasts, this process's children have the cluster's token."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ft", dir="/tmp", ignore_cleanup_errors=True))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(16))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-P", __file__, folder]
        yield RayNodes(stack.enter_context(subprocess.Popen(command, text=True, start_new_session=True, **pipes)))


def _run_nodes(folder, client_port=None):
    from feedertwin_services.engine.cluster import local_environment
    from feedertwin_services.supervisor.child import kill_session

    os.environ.update(local_environment(Path(folder)) | {"RAY_TMPDIR": folder})
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    from ray.cluster_utils import Cluster

    cluster = Cluster(enable_token_auth=True)
    small = {"object_store_memory": 80 << 20, "include_log_monitor": False, "dashboard_agent_listen_port": 0}
    try:
        clients = {"ray_client_server_port": int(client_port)} if client_port else {}
        cluster.add_node(num_cpus=0, include_dashboard=False, no_monitor=True, **clients, **small)
        print(cluster.address, file=answers, flush=True)
        for _ in sys.stdin:
            node = cluster.add_node(num_cpus=1, **small)
            print(node.node_id, node.all_processes["raylet"][0].process.pid, file=answers, flush=True)
    finally:
        for node in cluster.list_all_nodes():
            node.kill_all_processes(check_alive=False, allow_graceful=False, wait=True)
        kill_session(os.getpid())


if __name__ == "__main__":
    _run_nodes(*sys.argv[1:])
