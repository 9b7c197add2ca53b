import pytest

from rigs import Rig, settings_in

LIMITS = {"max_streams": 8, "max_message_mb": 8, "max_model_elements": 30_000, "max_points": 5000, "max_customers": 500}


@pytest.fixture(scope="session")
def running(tmp_path_factory):
    """One whole embedded platform for every test that can share it."""
    settings = settings_in(tmp_path_factory.mktemp("platform"), workers=2, kept_models=3, kept_summaries=5, **LIMITS)
    with Rig(settings) as rig:
        rig.platform.wait_until_estimating()
        yield rig


@pytest.fixture
def rig(running):
    yield running
    for summary in running.client.fleet():
        running.client.delete_feeder(summary.feeder_id)


@pytest.fixture
def client(rig):
    return rig.client
