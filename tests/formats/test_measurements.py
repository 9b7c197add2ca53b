import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest

from csv_files import rows, save
from feedertwin import InputError, Meter, Scan, read_scans
from feedertwin.formats import output
from feedertwin.formats.measurements import read_meters, write_scans
from feedertwin.formats.output import TableWriter
from feedertwin.formats.tables import reader
from feedertwin.formats.tables.dialect import Dialect
from feedertwin.network.network import Network
from feedertwin.simulation.published import ieee13

NETWORK = Network(ieee13(generators=True))
HEADER = "time,id,kind,element,terminal,phase,value,sigma"
GOOD = "2024-01-18T00:00,p1,p,line.650632,1,a,900,9"
START = datetime(2024, 1, 18)
METERS = (Meter("=p", "p", "line.650632", "a"), Meter("v", "v", "bus.632", "ab"), Meter("t", "tap", "transformer.reg1"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,p,line.65063,1,a,1,1", "element: line.65063 is not in the model; did you mean line.650632"),
        ("x,p,line.684611,1,a,1,1", "phase: .* has no phase 'a'"),
        ("x,p,line.650632,3,a,1,1", "terminal: line.650632 has no terminal 3"),
        ("x,p,line.650632,one,a,1,1", "terminal: 'one'"),
        ("x,watts,line.650632,1,a,1,1", "kind: 'watts' is not a kind"),
        (",p,line.650632,1,a,1,1", "id: the id is empty"),
        ("P1,q,line.650632,1,a,1,1", "id: the id P1 comes twice at one time, first in row 2"),
        ("x,p,line.650632,1,a,NaN,1", "value: 'NaN' is not a finite number"),
        ("x,p,line.650632,1,a,,1", "value: the cell is empty"),
        ("x,p,line.650632,1,a,1,-2", "sigma: a sigma cannot be negative"),
        ("x,p,line.650632,1,a,1,inf", "sigma: 'inf' is not a finite number"),
        ("x,p,load.671,,abc,1,0", "sigma: a sigma of 0 declares"),
        ("x,tap,transformer.reg1,,,17,", "value: transformer.reg1 has taps from -16 to 16"),
        ("x,status,line.671692,,,0.5,", "value: the status of line.671692 must be 1"),
        ("x,tap,line.671692,,,1,", "element: a tap belongs to a transformer"),
    ],
)
def test_a_bad_row_is_named_before_any_scan_is_given(tmp_path, row, message):
    with pytest.raises(InputError, match=f"m.csv row 3, column {message}"):
        read_scans(save(tmp_path, "m.csv", HEADER, GOOD, f"2024-01-18T00:00,{row}"), NETWORK)


def test_a_switch_cannot_have_two_states_in_one_scan(tmp_path):
    lines = (f"2024-01-18T00:00,{name},status,line.671692,,,{state}," for name, state in (("a", "open"), ("b", 1)))
    with pytest.raises(InputError, match=r"row 3, column value: line\.671692 is given two states"):
        read_scans(save(tmp_path, "m.csv", HEADER, *lines), NETWORK)


def test_a_generator_may_be_declared(tmp_path):
    (scan,) = read_scans(save(tmp_path, "m.csv", HEADER, "2024-01-18T00:00,g,p,generator.dg1,,abc,50,0"), NETWORK)
    assert (scan.values[0], scan.sigmas[0]) == (50, 0)


def drawn(count, seed=0):
    rng = np.random.default_rng(seed)
    for k in range(count):
        yield Scan(
            METERS, [rng.normal(), rng.normal(), k % 5], [rng.random(), None, None], START + timedelta(minutes=k)
        )


def test_shuffled_rows_come_back_exactly_and_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BATCH_CELLS", 100)
    write_scans(tmp_path / "m.csv", drawn(50))
    header, *lines = (tmp_path / "m.csv").read_text().splitlines()
    scans = read_scans(
        save(tmp_path, "m.csv", header, *lines[:3], *np.random.default_rng(1).permutation(lines[3:])), NETWORK
    )
    assert len(scans) == 50
    for found, given in zip(scans, drawn(50), strict=True):
        assert (found.time, found.meters) == (given.time, METERS)
        np.testing.assert_array_equal([found.values, found.sigmas], [given.values, given.sigmas])
    assert len({id(scan.meters) for scan in list(scans)}) == 1


def test_memory_does_not_grow_with_the_number_of_scans(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BATCH_CELLS", 1000)
    peaks = []
    for count in (300, 3000):
        write_scans(tmp_path / "m.csv", drawn(count))
        tracemalloc.start()
        assert sum(1 for _ in read_scans(tmp_path / "m.csv", NETWORK, dialect=Dialect(encoding="utf-8"))) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 2700 * 8  # less than one number for each further scan


def test_readings_seconds_apart_are_one_scan_until_a_meter_comes_again(tmp_path):
    stamps = [(0, "a"), (2, "b"), (4, "a"), (5, "b"), (30, "c")]
    path = save(tmp_path, "m.csv", HEADER, *(f"2024-01-18T00:00:{s:02},{p},v,bus.632,,{p},2400," for s, p in stamps))
    assert [(s.time.second, len(s.meters)) for s in read_scans(path, NETWORK)] == [(0, 2), (4, 2), (30, 1)]
    assert len(read_scans(path, NETWORK, window_s=0)) == 5


def test_meters_are_read_without_values_and_once_each(tmp_path):
    lines = [f"2024-01-18T00:0{minute},{phase},v,bus.632,,{phase},," for minute in (0, 1) for phase in "ab"]
    assert [meter.id for meter in read_meters(save(tmp_path, "m.csv", HEADER, *lines), NETWORK)] == ["a", "b"]
    with pytest.raises(InputError, match="row 6, column id: the id a comes twice"):
        read_meters(save(tmp_path, "m.csv", HEADER, *lines, lines[0]), NETWORK)


POINTS = (
    "tag,kind,element,phase,scale,accuracy",
    "F1.MW,p,line.650632,a,1000,3%",
    "F1.KV,v,bus.632,a,1000,",
    "CB,status,line.671692,,,",
)
WIDE = (
    "Timestamp;f1.mw;F1.KV;F1.KV.Quality;CB;Oil",
    "18/01/2024 00:00;1,2;2,4;Good;Closed;41",
    "18/01/2024 00:05;Comm Fail;2,39;Good;Open;41",
    "18/01/2024 00:10;0;9,9;Bad;;41",
)
NARROW = (
    "time,tag,value,quality",
    *("2024-01-18T00:00,F1.MW,1.2,192", "2024-01-18T00:00:01,F1.KV,2.4,192", "2024-01-18T00:00:03,CB,1,192"),
    *("2024-01-18T00:05,F1.MW,,192", "2024-01-18T00:05,F1.KV,2.39,192", "2024-01-18T00:05,CB,0,192"),
    *("2024-01-18T00:10,F1.MW,0,192", "2024-01-18T00:10,F1.KV,9.9,0", "2024-01-18T00:10,Oil,41,192"),
)


@pytest.mark.parametrize("export", [WIDE, NARROW])
def test_a_historians_export_is_scaled_and_what_is_left_out_is_told(tmp_path, export):
    scans = read_scans(save(tmp_path, "m.csv", *export), NETWORK, point_map=save(tmp_path, "map.csv", *POINTS))
    first, _, last = scans
    readings = [dict(zip((meter.id for meter in scan.meters), scan.values, strict=True)) for scan in scans]
    assert readings == [{"F1.MW": 1200, "F1.KV": 2400, "CB": 1}, {"F1.KV": 2390, "CB": 0}, {"F1.MW": 0}]
    np.testing.assert_allclose(first.sigmas[:2], [12, np.nan])
    assert last.sigmas[0] > 0
    assert all(part in " ".join(scans.notes) for part in ("left out 1 flagged", "hold no reading", "point map: Oil"))


def test_flags_that_may_mean_either_must_be_explained(tmp_path):
    path = save(tmp_path, "m.csv", f"{HEADER},quality", f"{GOOD},0", f"{GOOD.replace('p1', 'p2')},64")
    with pytest.raises(InputError, match=r"row 2, column quality: .* --good-quality"):
        read_scans(path, NETWORK)
    assert [meter.id for meter in read_scans(path, NETWORK, good_quality=["0"]).meters] == ["p1"]


def test_an_export_without_its_point_map_says_so(tmp_path):
    with pytest.raises(InputError, match="needs --point-map"):
        read_scans(save(tmp_path, "m.csv", *WIDE), NETWORK)


@pytest.mark.parametrize("few_cells", [0, 10**9])
def test_results_keep_their_digits_and_text_stays_text(tmp_path, monkeypatch, few_cells):
    monkeypatch.setattr(output, "_FEW_CELLS", few_cells)
    names = np.array(["=1+1", "-a", 'x,"y"', "632", ""] * 20, dtype=object)
    v_pu = np.append(np.random.default_rng(0).normal(size=99), np.nan)
    with TableWriter(tmp_path, ["voltages", "findings"]) as writer:
        writer.declare("findings", ["time", "kind"])
        writer.write("unwanted", {"a": [1]})
        for _ in range(2):
            writer.write("voltages", {"bus": names, "v_pu": v_pu, "on": v_pu > 9, "terminal": np.ones(100, int)}, START)
    found = rows(tmp_path / "voltages.csv")
    assert [row["bus"] for row in found[100:105]] == ["'=1+1", "'-a", 'x,"y"', "632", ""]
    assert found[-1] == {"time": "2024-01-18T00:00:00", "bus": "", "v_pu": "", "on": "false", "terminal": "1"}
    np.testing.assert_allclose([float(row["v_pu"]) for row in found[:99]], v_pu[:99], atol=1e-9)
    assert (tmp_path / "findings.csv").read_text() == "time,kind\n"
    assert not (tmp_path / "unwanted.csv").exists()
