import subprocess
import sys

import pytest

from csv_files import rows
from feedertwin import read_model, write_model
from feedertwin_services.cli import main
from scans import feeder, line, load

HEADER = "time,id,kind,element,terminal,phase,value,sigma\n"
GOOD = "2024-01-17T19:00:00,v1,v,bus.650,,a,2400,8\n"


def run(*words):
    return main([str(word) for word in words])


def header(path):
    return path.read_text().splitlines()[0]


def test_estimate_writes_every_table_with_the_promised_columns(example, tmp_path, capsys):
    assert run("estimate", example / "ieee13.json", example / "measurements.csv", "--out", tmp_path) == 0
    for name, columns in {
        "scans": "time,status,iterations,objective,dof",
        "voltages": "time,bus,phase,v_pu,angle_deg,sigma_pu",
        "branches": "time,element,terminal,phase,p_kw,q_kvar,i_a",
        "devices": "time,element,p_kw,q_kvar,sigma_p_kw",
        "findings": "time,kind,subject,alternatives",
        "residuals": "time,id,kind,element,phase,value,sigma,estimate,rejected",
        "generation": "time,element,phase,verdict",
        "violations": "time,kind,element,phase,value_pu,limit_pu,sigma_pu,probability",
    }.items():
        assert header(tmp_path / f"{name}.csv").startswith(columns)
    assert {row["kind"] for row in rows(tmp_path / "findings.csv")} == {"generation_mismatch", "bad_measurement"}
    assert "is declared off but produces" in capsys.readouterr().out


def test_without_out_nothing_is_written(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("estimate", example / "ieee13.json", example / "measurements.csv") == 0
    assert run("powerflow", example / "ieee13.json") == 0
    assert list(tmp_path.iterdir()) == []
    assert capsys.readouterr().out.count("lowest voltage") == 2


def test_state_only_leaves_the_sigmas_empty_and_tables_picks_the_files(example, tmp_path):
    options = "--state-only", "--tables", "voltages,findings", "--out", tmp_path
    assert run("estimate", example / "ieee13.json", example / "measurements.csv", *options) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"voltages.csv", "findings.csv"}
    assert {row["sigma_pu"] for row in rows(tmp_path / "voltages.csv")} == {""}


def test_an_unsolved_scan_gives_status_one_and_the_others_are_still_written(tmp_path, capsys):
    write_model(feeder([line("s", "a")], [load("a", 300)]), tmp_path / "m.json")
    whole = [
        f"{kind}{phase},{kind},line.s_a,1,{phase},{value},"
        for phase in "abc"
        for kind, value in (("p", 100), ("q", 40))
    ]
    whole += [f"v{phase},v,bus.s,,{phase},7200," for phase in "abc"]
    scans = [f"2024-01-17T19:00:00,{row}" for row in whole[:2]] + [f"2024-01-17T19:01:00,{row}" for row in whole]
    (tmp_path / "m.csv").write_text(HEADER + "\n".join(scans))
    assert run("estimate", tmp_path / "m.json", tmp_path / "m.csv", "--no-pseudo", "--out", tmp_path / "out") == 1
    first, second = rows(tmp_path / "out/scans.csv")
    assert (first["status"], second["status"]) == ("unobservable", "converged")
    assert first["reason"] in capsys.readouterr().err
    assert sum(row["time"] == second["time"] for row in rows(tmp_path / "out/voltages.csv")) == 6


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("x,p,line.65063,1,a,1,1", ["row 3", "element", "did you mean line.650632"]),
        ("x,v,bus.611,,a,1,1", ["row 3", "phase", "no phase 'a'"]),
        ("x,v,bus.650,,b,1,-1", ["row 3", "sigma", "negative"]),
        ("x,v,bus.650,,b,NaN,1", ["row 3", "value"]),
        ("V1,v,bus.650,,b,2400,1", ["row 3", "id"]),
    ],
)
def test_a_bad_row_gets_one_message_and_status_two_before_anything_is_written(example, tmp_path, capsys, row, words):
    (tmp_path / "m.csv").write_text(f"{HEADER}{GOOD}2024-01-17T19:00:00,{row}\n")
    assert run("estimate", example / "ieee13.json", tmp_path / "m.csv", "--out", tmp_path / "out") == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert all(word in message for word in ["m.csv", *words])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.dss", "New Circuit.x\nNew Line.a bus1=x linecode=none\n", "line 2"),
        ("m.json", "{", "JSON"),
        ("m.json", "", ""),
    ],
)
def test_a_broken_model_gets_one_message_and_status_two(tmp_path, capsys, name, text, cause):
    (tmp_path / name).write_text(text)
    assert run("powerflow", tmp_path / name) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert name in message
    assert cause in message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--tables", "volts", "--out", "x"], "there is no table volts"),
        (["--tables", "voltages"], "--tables needs --out"),
        (["--load-sigma", "0"], "load_sigma must be positive"),
        (["--time-zone", "Mars/Olympus"], "not a time zone"),
    ],
)
def test_a_bad_option_gets_status_two(example, capsys, options, cause):
    assert run("estimate", example / "ieee13.json", example / "measurements.csv", *options) == 2
    assert cause in capsys.readouterr().err


def test_powerflow_takes_settings_and_says_what_is_dead(example, tmp_path, capsys):
    assert run("powerflow", example / "ieee13.json", "--set", "Line.671692=0", "--out", tmp_path) == 0
    assert {row["bus"] for row in rows(tmp_path / "voltages.csv") if float(row["v_pu"]) == 0} == {"692", "675"}
    assert "de-energised     6 of" in capsys.readouterr().out
    assert run("powerflow", example / "ieee13.json", "--set", "line.671692") == 2


def test_import_writes_a_native_file_and_never_replaces_a_script(tmp_path):
    script = "New Circuit.x basekv=12.47\nNew Load.l bus1=sourcebus kw=100 kv=12.47\n"
    (tmp_path / "m.dss").write_text(script)
    assert run("import", tmp_path / "m.dss", "-o", tmp_path / "m.dss") == 2
    assert (tmp_path / "m.dss").read_text() == script
    assert run("import", tmp_path / "m.dss", "-o", tmp_path / "m.json") == 0
    assert read_model(tmp_path / "m.json").element("load.l").p_kw == 100


def test_help_imports_nothing_heavy():
    code = "import sys\nfrom feedertwin_services.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass\n"
    code += "print({'numpy', 'numba', 'grpc', 'ray'} & sys.modules.keys())"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "set()"
