"""What a platform finds outside itself, all on loopback: a Redis behind a TLS relay, Ray nodes, and certificates."""

import asyncio
import os
import secrets
import shutil
import ssl
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest


def tool(name):
    if shutil.which(name) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{name} is not installed")
    return name


def certificates(folder, *names):
    """Writes ca.pem, and NAME.pem and NAME.key for 127.0.0.1, signed by it."""
    folder.mkdir(exist_ok=True)
    common = [tool("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1"]
    signed += ["-addext", "basicConstraints=CA:FALSE"]
    for name in ("ca", *names):
        own = ["-addext", "keyUsage=keyCertSign"] if name == "ca" else signed
        files = ["-subj", f"/CN={name}", "-out", f"{name}.pem", "-keyout", f"{name}.key", "-days", "2"]
        subprocess.run([*common, *files, *own], cwd=folder, check=True, capture_output=True)
    return folder


class Relay:
    """Ends TLS in front of a Unix socket, since the packaged Valkey has none. While cut, it passes nothing on."""

    def __init__(self, socket_path, keys):
        self._path, self.is_cut = socket_path, False
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._context.load_cert_chain(keys / "redis.pem", keys / "redis.key")
        self._started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))

    def __enter__(self):
        self._thread.start()
        self._started.wait()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._end.set)
        self._thread.join()

    async def _serve(self):
        self._loop, self._end = asyncio.get_running_loop(), asyncio.Event()
        self._loop.set_exception_handler(lambda *_: None)
        server = await asyncio.start_server(self._join, "127.0.0.1", 0, ssl=self._context)
        self.port = server.sockets[0].getsockname()[1]
        self._started.set()
        await self._end.wait()
        server.close()

    async def _join(self, reader, writer):
        far_reader, far_writer = await asyncio.open_unix_connection(self._path)
        await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader, writer):
        broken = False
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                broken = broken or self.is_cut
                if not broken:
                    writer.write(data)
                    await writer.drain()
        writer.close()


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


def _run_nodes(folder):
    from feedertwin_services.engine.cluster import local_environment
    from feedertwin_services.supervisor.child import kill_session

    os.environ.update(local_environment(Path(folder)) | {"RAY_TMPDIR": folder})
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    from ray.cluster_utils import Cluster

    cluster = Cluster(enable_token_auth=True)
    small = {"object_store_memory": 80 << 20, "include_log_monitor": False, "dashboard_agent_listen_port": 0}
    try:
        cluster.add_node(num_cpus=0, include_dashboard=False, no_monitor=True, **small)
        print(cluster.address, file=answers, flush=True)
        for _ in sys.stdin:
            node = cluster.add_node(num_cpus=1, **small)
            print(node.node_id, node.all_processes["raylet"][0].process.pid, file=answers, flush=True)
    finally:
        for node in cluster.list_all_nodes():
            node.kill_all_processes(check_alive=False, allow_graceful=False, wait=True)
        kill_session(os.getpid())


if __name__ == "__main__":
    _run_nodes(sys.argv[1])
