import runpy
from pathlib import Path

import pytest

from csv_files import rows
from feedertwin import read_model
from feedertwin_services.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "."]) == 0
    return tmp_path


@pytest.mark.parametrize("prior", [[], ["--customers", "customers.csv", "--curves", "curves.csv"]])
def test_the_example_scans_have_the_two_faults_that_they_promise(folder, prior):
    assert main(["estimate", "ieee13.json", "measurements.csv", "--out", "out", *prior]) == 0
    found = {(row["time"][11:16], row["kind"], row["subject"]) for row in rows(folder / "out" / "findings.csv")}
    assert found == {("18:20", "generation_mismatch", "generator.dg2"), ("18:20", "bad_measurement", "v.675.c")}


def test_a_users_own_file_is_replaced_only_by_force(folder, capsys):
    assert main(["example", "."]) == 0
    (folder / "customers.csv").write_text("mine")
    assert main(["example", "."]) == 2
    assert "customers.csv exists" in capsys.readouterr().err
    assert (folder / "customers.csv").read_text() == "mine"
    assert main(["example", ".", "--force"]) == 0
    assert (folder / "customers.csv").read_text().startswith("id,")


def test_the_python_example_saves_the_feeder_that_it_builds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    built = runpy.run_path(Path(__file__).parents[2] / "examples" / "build_feeder.py")
    assert read_model("village.json") == built["feeder"]
    assert 0.97 < built["mill"]["v_pu"] < 1.0
