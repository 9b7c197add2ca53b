import os
from pathlib import Path

import pytest

from feedertwin_services.cli import main

# Our matrices are small blocks, on which threads only cost time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders and acceptance cases that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeders").is_dir():
        pytest.skip("the public feeders are not beside the checkout, in ../shared")
    return folder


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The folder that `feedertwin example` writes."""
    folder = tmp_path_factory.mktemp("example")
    assert main(["example", str(folder)]) == 0
    return folder
