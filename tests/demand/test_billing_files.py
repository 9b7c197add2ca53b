from datetime import datetime, timedelta

import numpy as np
import pytest

from csv_files import rows, save
from feedertwin import InputError, Meter, write_model
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.customers import Customers
from feedertwin.formats import billing
from feedertwin.formats.billing import read_curves, read_customers
from feedertwin.formats.history import learn_curves
from feedertwin.formats.measurements import write_scans
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.cli import main
from town import DAYS, town

CUSTOMERS = "id,element,class,phases,kwh"
CURVES = "class,day_type,time,mean", *(f"home,{day},{slot}" for day in DAYS for slot in ("00:00,1", "12:00,3"))


def test_bdgd_tables_are_read_as_exported(tmp_path):
    powers = ";".join(f"POT_{k:02}" for k in range(1, 97))
    curve = ";".join(["0,5"] * 48 + ["1,5"] * 48)
    crvcrg = save(tmp_path, "crv", f"COD_ID;TIP_DIA;{powers}", *(f"RES_1;{day};{curve}" for day in ("DU", "SA", "DO")))
    ucbt = (
        "COD_ID;PAC;UNI_TR_MT;TIP_CC;FAS_CON;SIT_ATIV;ENE_01;ENE_02",
        "x;u;1_19;RES_1;CN;AT;720;1440",
        "x;u;1_19;RES_1;CN;DS;9;9",
    )
    ucmt = "COD_ID,PAC,TIP_CC,FAS_CON,ENE_01,ENE_02", "m,b,RES_1,ABC,2160,-5"
    ugbt = "CEG_GD,UNI_TR_MT,FAS_CON,POT_INST,ENE_01,ENE_02", "g,1_19,AN,5,720,720", "h,1_19,BN,5,0,0"
    notes = []
    paths = [save(tmp_path, f"{k}.csv", *lines) for k, lines in enumerate((ucbt, ucmt, ugbt))]
    demand = Demand(town(), read_customers(*paths, note=notes.append), read_curves(crvcrg))
    january, february = (demand.at(datetime(2024, month, 7, 12)) for month in (1, 2))
    assert [table.row("transformer.trf_1_19a", "c")["p_kw"] for table in (january, february)] == pytest.approx([1.5, 3])
    assert [table.row("bus.b", "ab")["p_kw"] for table in (january, february)] == pytest.approx([1.5, 0])
    assert [january.row("pvsystem.trf_1_19a", p)["p_kw"] for p in "ab"] == pytest.approx([4, 3.2], rel=0.01)
    assert demand.unplaced.reason.tolist() == ["inactive"]
    assert len(notes) == 2
    with pytest.raises(InputError, match="ENE_03"):
        demand.at(datetime(2024, 3, 7))


@pytest.mark.parametrize(
    ("row", "message"),
    [("C1,load.mill,home,,5", "id: the id C1 comes twice"), ("c2,load.mill,home,,-5", "kwh: .*not negative")],
)
def test_a_bad_customer_is_named_by_the_files_own_row(tmp_path, row, message):
    with pytest.raises(InputError, match=f"c.csv row 5, column {message}"):
        read_customers(save(tmp_path, "c.csv", "Billing", CUSTOMERS, "c1,load.mill,home,,5", "", row))


def test_too_many_customers_are_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(billing, "LIMIT_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        read_customers(save(tmp_path, "c.csv", CUSTOMERS, *["not even a row"] * 3))


def history(folder, shape, sizes, long):
    rng, start = np.random.default_rng(0), datetime(2024, 1, 1)
    times = [start + timedelta(hours=6 * k) for k in range(4 * 7 * 30)]
    level = np.array([shape[int(time.weekday() > 4), time.hour // 6] for time in times])
    kw = level[:, None] * sizes * (1 + 0.2 * rng.standard_normal((len(times), len(sizes))))
    names = [f"m{k}" for k in range(len(sizes))]
    if long:
        lines = (
            f"{time},{name},{x}"
            for time, row in zip(times, kw, strict=True)
            for name, x in zip(names, row, strict=True)
        )
        return save(folder, "h.csv", "time,id,kw", *lines), names
    lines = (",".join(map(str, [time, *row])) for time, row in zip(times, kw, strict=True))
    return save(folder, "h.csv", ",".join(["time", *names]), *lines), names


@pytest.mark.parametrize("long", [True, False])
def test_learnt_curves_are_those_that_made_the_history(tmp_path, long):
    shape, sizes = np.array([[0.4, 1.0, 1.0, 1.6], [0.5, 0.5, 2.0, 1.0]]), np.linspace(1, 3, 8)
    path, names = history(tmp_path, shape, sizes, long)
    known = Customers(names[:-1], ["load.mill"] * 7, ["home"] * 7, [""] * 7, [0] * 7)
    learnt = learn_curves(path, known, slot_minutes=360)
    np.testing.assert_allclose(learnt.curves.mean[0], shape[[0, 1, 1]], rtol=0.05)
    np.testing.assert_allclose(learnt.curves.std[0], 0.2 * shape[[0, 1, 1]], rtol=0.2)
    np.testing.assert_allclose(learnt.kwh, 720 * sizes, rtol=0.03)
    assert "such as m7, belong to no customer" in learnt.notes[0]
    late = learn_curves(path, known, slot_minutes=360, stamped_at_end=True)
    np.testing.assert_allclose(late.curves.mean[0, 0, :3], shape[0, 1:], rtol=0.05)
    with pytest.raises(InputError, match="no reading on a weekday in the slot at 01:00"):
        learn_curves(path, known)


def test_the_commands_run_from_history_to_live_loads(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_model(town(), "town.json")
    hours = [datetime(2024, 1, 1) + timedelta(hours=k) for k in range(24 * 14)]
    save(tmp_path, "h.csv", "time,load.mill,load.gone", *(f"{time},{150 + 3 * time.hour},1" for time in hours))
    assert main(["curves", "h.csv", "--out", "."]) == 0
    billed = ["--customers", "customers.csv", "--curves", "curves.csv"]
    assert main(["demand", "town.json", *billed, "--day", "2024-01-17", "--power-factor", "1", "--out", "day"]) == 0
    mill = [row for row in rows(tmp_path / "day/demand.csv") if (row["element"], row["phase"]) == ("load.mill", "ab")]
    assert [float(row["p_kw"]) for row in mill] == pytest.approx([50 + hour for hour in range(24)], rel=1e-5)
    assert [row["id"] for row in rows(tmp_path / "day/unplaced.csv")] == ["load.gone"]
    assert "1 customers with 720 kWh a month are left out" in capsys.readouterr().err

    simulator = Simulator(town(), [Meter(kind, kind, "line.b_c", "abc") for kind in "pq"], seed=0)
    draw = simulator.draw(hours[5])
    write_scans("m.csv", [draw.scan])
    assert main(["allocate", "town.json", "m.csv", *billed, "--out", "live"]) == 0
    found = {row["element"]: float(row["p_kw"]) for row in rows(tmp_path / "live/devices.csv")}
    assert found["load.mill"] == pytest.approx(draw.state.devices().row("load.mill")["p_kw"], rel=0.04)
    assert [row["status"] for row in rows(tmp_path / "live/areas.csv")] == ["unmetered", "matched"]

    save(tmp_path, "m.csv", "time,id,kind,element,phase,value", "2024-01-17T05:00,p,p,line.b_c,abc,-90")
    assert main(["allocate", "town.json", "m.csv", "--out", "live"]) == 1
    assert "negative load" in rows(tmp_path / "live/scans.csv")[0]["reason"]
    assert main(["demand", "town.json", "--curves", "curves.csv", "--at", "2024-01-17"]) == 2
