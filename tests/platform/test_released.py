"""What users stored under each released format must open whole. The files in released/ are never written again."""

from dataclasses import replace
from pathlib import Path

import pytest

from feedertwin import ieee13, power_flow, read_model
from feedertwin.api.v1.demand_service_pb2 import GetDemandRequest
from feedertwin.api.v1.monitor_service_pb2 import GetPointMapRequest
from feedertwin_services.runtime.store.archive import restore

RELEASED = Path(__file__).with_name("released")


def test_a_model_file_of_format_1_is_the_feeder_that_was_written():
    feeder = read_model(RELEASED / "model-1.json")
    assert [unit.id for unit in feeder.generators] == [unit.id for unit in ieee13(generators=True).generators]
    assert power_flow(feeder).voltages.v_pu == pytest.approx(power_flow(ieee13(generators=True)).voltages.v_pu)


def test_a_backup_of_format_1_gives_back_its_models_demand_readings_and_events(rig, client):
    assert restore(rig.store.connection, RELEASED / "backup-1.zip", replace=True) == 1
    model = read_model(RELEASED / "model-1.json")
    assert client.get_model("a", version=1) == replace(model, time_zone="UTC")
    assert client.get_model("a") == replace(model, time_zone="America/Lima")
    assert len(client.monitor.GetPointMap(GetPointMapRequest(feeder_id="a")).points) == 26
    holiday = client.demand.GetDemand(GetDemandRequest(feeder_id="a", day="2026-12-25", totals_only=True))
    assert holiday.slots[19].load_kw == pytest.approx(2648.9633)
    assert [summary.scan_number for summary in rig.store.results.trend("a")] == [2, 3, 4, 5, 6]
    (event,) = rig.store.events.after(0, 0.01)
    assert event.alarm.message.startswith("overvoltage at bus.rg60")

    snapshot = client.estimate("a")
    assert [(setting.element, setting.closed) for setting in snapshot.settings] == [("line.671692", True)]
    assert sum(snapshot.residuals.value) == pytest.approx(30240.5)
    assert snapshot.summary.extremes.load_kw == pytest.approx(3448.4, rel=0.01)
    assert [alarm.kind for alarm in snapshot.summary.alarms] == [event.alarm.kind]
