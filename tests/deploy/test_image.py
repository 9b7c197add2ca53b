import os
import shutil
import sys

import yaml

from deploy.tools import ROOT, run
from feedertwin_services.runtime.settings import Settings


def test_dockerfile_passes_hadolint():
    assert run("hadolint", "--failure-threshold", "style", "docker/Dockerfile") == ""


def test_the_build_runs_every_kernel():
    assert run(sys.executable, "docker/compile_kernels.py") == ""


def test_a_kernel_that_the_build_does_not_run_is_named():
    code = "from compile_kernels import unused_kernels; print(*unused_kernels())"
    assert "feedertwin.numerics.kernels.factor" in run(sys.executable, "-B", "-c", code, cwd=ROOT / "docker").split()


def test_entrypoint_puts_the_kernels_where_numba_looks_and_runs_the_command(tmp_path):
    (tmp_path / "kernels/numerics").mkdir(parents=True)
    (tmp_path / "kernels/numerics/factor.nbi").write_text("compiled")
    entrypoint, cache = shutil.copy(ROOT / "docker/entrypoint", tmp_path), tmp_path / "tmp/kernels"
    for _ in ("start", "restart"):
        output = run(entrypoint, "cat", cache / "numerics/factor.nbi", env=os.environ | {"NUMBA_CACHE_DIR": str(cache)})
        assert output == "compiled"


def test_compose_starts_with_valid_settings_and_publishes_on_loopback_only():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    Settings.load(environment=services["platform"]["environment"]).check_exposure()
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert all((ROOT / "docker" / v.partition(":")[0]).is_file() for v in service["volumes"] if v.startswith("."))
