"""`feedertwin demo` as a user runs it."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from feedertwin.formats.models import write_model
from feedertwin.simulation.published import ieee13
from interrupts import struck_while_importing
from rigs import PATIENCE_S, STALE_AFTER_S, living, until


@contextmanager
def demo(folder, *arguments, program=("-m", "feedertwin_services")):
    command = [sys.executable, *program, "demo", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A variable that is meant for `serve` must not move the demo off its own store.
    environment = os.environ | {"TMPDIR": str(folder), "FEEDERTWIN_REDIS_URL": f"unix://{folder}/absent"}
    environment["FEEDERTWIN_STALE_AFTER_S"] = str(STALE_AFTER_S)
    with subprocess.Popen(command, env=environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, words):
    text = ""
    for line in process.stdout:
        text += line
        if words in line:
            return text
    pytest.fail(f"the demo ended without saying {words!r}:\n{text}{process.stderr.read()}")


def assert_ends_cleanly(process, family, folder):
    text, errors = process.stdout.read(), process.stderr.read()
    assert (process.wait(), errors) == (0, "")
    assert len(family) >= 7
    until(lambda: not living(family), "the end of every process", 10)
    assert not list(folder.glob("feedertwin-*"))
    return text


def test_the_demo_finds_its_first_event_and_leaves_nothing_behind_on_ctrl_c(tmp_path):
    with demo(tmp_path, "--free-ports") as process:
        text = read_until(process, "Found on Riverside")
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        text += read_until(process, "Stopping")
        process.send_signal(signal.SIGINT)
        assert_ends_cleanly(process, family, tmp_path)
    assert text.index("compiles") < text.index("The first estimates are in") < text.index("SIMULATED UTILITY")
    assert re.search(r"The console is at http://127\.0\.0\.1:\d+", text)
    assert re.search(r"generator\.dg\d is declared off but produces [\d,]+ ± \d+ kW", text)
    assert text.count(" converged ") >= 40


def test_a_demo_of_the_users_own_model_ends_by_itself(tmp_path):
    write_model(ieee13(), model := tmp_path / "own.json")
    with demo(tmp_path, "--model", model, "--duration", 2, "--free-ports", "--data-dir", tmp_path / "kept") as process:
        text = read_until(process, "The first estimates are in")
        text += assert_ends_cleanly(process, psutil.Process(process.pid).children(recursive=True), tmp_path)
    assert "one more unit" in text
    assert re.search(r"ieee13\s+converged", text)
    assert (tmp_path / "kept" / "demo.log").is_file()


def test_ctrl_c_during_the_start_leaves_nothing_behind(tmp_path):
    with demo(tmp_path, "--free-ports") as process:
        read_until(process, "Loading the numerical kernels")
        until(lambda: len(psutil.Process(process.pid).children()) >= 8, "the platform's processes")
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "first estimates" not in assert_ends_cleanly(process, family, tmp_path)


def test_ctrl_c_inside_an_import_does_not_hang_the_demo(tmp_path):
    with demo(tmp_path, "--free-ports", program=struck_while_importing("feedertwin_services.demo.utility")) as process:
        text, errors = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, errors) == (0, "")
    assert "first estimates" not in text
    assert not list(tmp_path.glob("feedertwin-*"))


def refusal(folder, *arguments):
    with demo(folder, *arguments) as process:
        errors = process.communicate()[1]
    assert (process.returncode, len(errors.splitlines())) == (2, 1), errors
    assert not list(folder.glob("feedertwin-*"))
    return errors


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--topology-port" in refusal(tmp_path, "--topology-port", taken.getsockname()[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--model", "absent.dss", "--free-ports"), "absent.dss"),
        (("--seed", -1), "--seed"),
        (("--connect", "--free-ports"), "starts no platform"),
    ],
)
def test_bad_arguments_get_one_message(tmp_path, arguments, words):
    assert words in refusal(tmp_path, *arguments)
