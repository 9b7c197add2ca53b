import pytest

from csv_files import rows
from feedertwin.formats.models import write_model
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.published import ieee13
from feedertwin_services.cli import main

PLAN = "id,kind,element,phase,value,sigma\n" + "".join(f"v{p},v,bus.650,{p},,\n" for p in "abc")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_model(ieee13(generators=True), tmp_path / "model.json")
    (tmp_path / "plan.csv").write_text(PLAN)


def test_observe_writes_its_tables_and_names_the_buses(tmp_path, capsys):
    assert main(["observe", "model.json", "plan.csv", "--no-pseudo", "--out", "out"]) == 0
    assert "not observable" in capsys.readouterr().out
    assert [row["role"] for row in rows(tmp_path / "out/redundancy.csv")] == ["critical"] * 3
    assert {row["kind"] for row in rows(tmp_path / "out/restoration.csv")} == {"p", "q"}
    assert main(["observe", "model.json", "plan.csv", "--out", "out"]) == 0
    assert (tmp_path / "out/restoration.csv").read_text() == "kind,element,phase,sigma\n"


def test_observe_heeds_statuses_and_declarations_in_the_file(tmp_path):
    unit = ieee13(generators=True).generators[0].id
    (tmp_path / "plan.csv").write_text(
        f"{PLAN}s,status,line.671692,,open,\nt,status,line.632633,,,\nd,p,{unit},abc,,0\n"
    )
    assert main(["observe", "model.json", "plan.csv", "--no-pseudo", "--out", "out"]) == 0
    assert {row["bus"] for row in rows(tmp_path / "out/islands.csv") if row["status"] == "dead"} == {"692", "675"}
    assert [row["id"] for row in rows(tmp_path / "out/redundancy.csv")] == ["va", "vb", "vc"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,v,bus.6500,a,,", "row 5, column element"),
        ("x,v,bus.675,a,,0", "row 5, column sigma"),
        ("x,status,line.671692,,2,", "row 5, column value"),
    ],
)
def test_a_bad_row_is_named(tmp_path, capsys, row, message):
    (tmp_path / "plan.csv").write_text(f"{PLAN}{row}\n")
    assert main(["observe", "model.json", "plan.csv"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("goal", ["voltage", "redundancy", "generators"])
def test_place_writes_meters_that_observe_can_read(tmp_path, goal):
    assert main(["place", "model.json", "plan.csv", "-n", "2", "--goal", goal, "--out", "out"]) == 0
    assert [row["rank"] for row in rows(tmp_path / "out/placement.csv")] == ["1", "2"]
    assert len(rows(tmp_path / "out/loss_costs.csv")) == 3
    assert main(["observe", "model.json", "out/new_meters.csv"]) == 0


def test_screen_crosses_the_changes_with_the_load_scales(tmp_path, capsys):
    write_model(synthetic_feeder(300, seed=0), tmp_path / "model.json")
    assert main(["screen", "model.json", "--switching", "--load-scale", "1,1.5", "--confirm", "2", "--out", "out"]) == 0
    found = rows(tmp_path / "out/screening.csv")
    assert {"as is, load × 1", "close line.tie, load × 1.5"} < {row["scenario"] for row in found}
    assert [row["confirmed"] for row in found[:2]] == ["true", "true"]
    assert main(["screen", "model.json"]) == 2
    assert "say what to screen" in capsys.readouterr().err
