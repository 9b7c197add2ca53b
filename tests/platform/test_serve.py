"""`feedertwin serve` as a user runs it."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import psutil

from feedertwin.api.v1.topology_service_pb2 import RunWhatIfRequest
from feedertwin_services.runtime.connect import connect
from interrupts import struck_while_importing
from outside import tool
from rigs import PATIENCE_S, Site, living, settings_in, until


def environment_of(settings):
    return os.environ | {f"FEEDERTWIN_{name.upper()}": str(value) for name, value in asdict(settings).items()}


@contextmanager
def serving(settings, *wrapper):
    """Yields the process and all its descendants, once it is ready."""
    command, log = [*wrapper, sys.executable, "-m", "feedertwin_services", "serve"], Path(settings.log_file)
    process, family = psutil.Popen(command, env=environment_of(settings), stdin=subprocess.DEVNULL), []
    try:
        until(lambda: process.poll() is not None or (log.exists() and "platform is ready" in log.read_text()), "", 280)
        assert process.poll() is None
        family = process.children(recursive=True)
        yield process, family
    finally:
        with suppress(psutil.Error):
            family += process.children(recursive=True)
        for member in [process, *family]:
            with suppress(psutil.Error):
                member.kill()
        process.wait()


def test_the_embedded_platform_opens_no_socket_beyond_loopback_and_ctrl_c_ends_it_all(tmp_path):
    settings, trace = settings_in(tmp_path, workers=1), tmp_path / "trace"
    calls = "trace=connect,bind,sendto,sendmmsg"
    with serving(settings, tool("strace"), "-fqq", "--seccomp-bpf", "-s0", "-e", calls, "-o", trace) as (
        tracer,
        family,
    ):
        with connect(settings) as client:
            site = Site(client)
            site.step()
            client.topology.RunWhatIf(RunWhatIfRequest(feeder_id=site.id))
        sockets = [socket for process in living(family) for socket in process.net_connections()]
        assert {socket.laddr.ip for socket in sockets} <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        tracer.children()[0].send_signal(signal.SIGINT)
        assert tracer.wait(60) == 0, "strace ends only when every process that it follows has"
    found = re.findall(r'(\w+)\(\d+, .*?port=htons\((\d+)\).*?(?:inet_addr\(|AF_INET6, )"([^"]*)"', trace.read_text())
    assert len(found) > 20
    beyond = {call for call in found if call[2] not in ("127.0.0.1", "::ffff:127.0.0.1", "::1")}
    assert not beyond
    assert all(json.loads(line)["level"] == "info" for line in Path(settings.log_file).read_text().splitlines())


def test_ctrl_c_inside_an_import_is_not_lost(tmp_path):
    command = [sys.executable, *struck_while_importing("feedertwin_services.supervisor"), "serve", "topology"]
    settings = settings_in(tmp_path)
    done = subprocess.run(command, env=environment_of(settings), capture_output=True, timeout=PATIENCE_S, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
    assert "the platform has stopped" in Path(settings.log_file).read_text()


def test_kill_9_of_the_parent_leaves_no_process_and_no_scratch_folder(tmp_path):
    with serving(settings_in(tmp_path, workers=1)) as (process, family):
        assert {"valkey-server", "raylet", "gcs_server"} <= {member.name() for member in family}
        scratch = Path(next(member for member in family if member.name() == "raylet").environ()["HOME"])
        process.kill()
        until(lambda: not living(family), "the end of every process")
    assert not scratch.exists()
