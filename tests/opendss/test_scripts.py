"""Folders as users have them."""

import numpy as np
import pytest

from feedertwin.errors import InputError
from feedertwin.formats.opendss import read_opendss
from judge import BASES, TRUNK, imported


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / next(iter(files))


def contents(folder):
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*")}


def test_a_windows_folder_imports_and_is_left_untouched(tmp_path):
    folder = tmp_path / "My feeders (2026)"
    lines = (
        "Clear",
        r"Set DataPath='Z:\nowhere\at all'",
        r'Redirect "NETWORK\trunk lines.DSS"  ! the trunk',
        r"Redirect C:\Users\maria\model\network\Loads",
        "/* an old",
        "comment */",
        "New EnergyMeter.m element=line.sa",
        BASES,
        r"BusCoords network\XY.csv",
        "Set DemandInterval=true TraceControl=yes",
        "Solve",
        "Show Voltages LN Nodes",
        "Export Currents",
        f"Export Voltages {folder}/out.csv",
        "Save Circuit",
        "Plot Circuit Power",
    )
    loads = "New LoadShape.day npts=2 interval=12 mult=(file=..\\Day.CSV)\nNew Load.São bus1=b kv=12.47 kw=10 daily=day"
    master = write(
        folder,
        {
            "Master.dss": "\r\n".join(lines).encode("utf-8-sig"),
            "Network/Trunk Lines.dss": TRUNK.encode("utf-16"),
            "Network/loads.dss": loads.encode("cp1252"),
            "Network/xy.CSV": "A, 1.5, 2\r\nB, 3, 4\r\n",
            "day.csv": "0.5\r\n1.5\r\n",
        },
    )
    before = contents(tmp_path)
    folder.chmod(0o555)
    try:
        feeder = read_opendss(master)
    finally:
        folder.chmod(0o755)
    assert contents(tmp_path) == before
    assert (feeder.element("bus.a").x, feeder.element("bus.b").y) == (1.5, 4)
    assert feeder.element(f"loadshape.{feeder.element('load.são').shape}").p == (0.5, 1.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TRUNK}new line.x bus1=b bus2=c linecode=missing", r"master.dss line 11: .*missing"),
        (f"{TRUNK}new load.x bus1=b kww=5", r"line 11: .*kww"),
        (f"{TRUNK}new load.x bus1=b kw=many", r"line 11: .*many"),
        (f"{TRUNK}new lode.x bus1=b", r"line 11: .*lode"),
        (f"{TRUNK}frobnicate", r"line 11: .*frobnicate"),
        (f"{TRUNK}new load.one bus1=b kw=5", r"line 11: .*one"),
        (f"{TRUNK}redirect loads.dss", r"line 11: loads.dss is not in"),
        (f"{TRUNK}redirect .", r"is a folder"),
        ("redirect master.dss", "in a circle"),
        (f"{TRUNK}new load.x bus1=b kw=nan", r"load.x|line 11"),
        (f"{TRUNK}new load.x bus1=b kv=0 kw=5", r"load.x|line 11"),
        (f"{TRUNK}set cktmodel=positive", "positive-sequence"),
    ],
)
def test_a_broken_script_is_refused_with_the_place_and_the_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=f"(?i){message}"):
        imported(text, tmp_path)


@pytest.mark.parametrize("text", [b"! only a comment", b"\x89PNG\r\n\x1a\n\x00\x01\xff\xfe"])
def test_a_file_that_is_no_master_gets_one_line(text, tmp_path):
    with pytest.raises(InputError, match=r"^\S*master.dss[^\n]*$"):
        read_opendss(write(tmp_path, {"master.dss": text}))


@pytest.mark.parametrize(
    ("element", "text"),
    [
        ("isource.i", "bus1=b amps=5"),
        ("fault.f", "bus1=b.1 r=500"),
        ("autotrans.t", "buses=(b c) kvs=(12.47 4.16)"),
        ("vsource.v", "bus1=b bus2=c basekv=1"),
        ("capacitor.m", "bus1=b cmatrix=(5|-1 5|-1 -1 5)"),
        ("reactor.r", "bus1=b bus2=c z1=(1 2) z2=(1 3) z0=(1 2)"),
    ],
)
def test_an_unsupported_element_is_named_and_left_out_only_on_request(element, text, tmp_path):
    text = f"{TRUNK}new {element} {text}\n{BASES}"
    with pytest.raises(InputError, match=f"not supported: {element}"):
        imported(text, tmp_path)
    assert any(element in note for note in imported(text, tmp_path, skip_unsupported=True).notes)


def test_what_is_frozen_or_disabled_is_noted(tmp_path):
    extra = "new fuse.f monitoredobj=line.ab ratedcurrent=500\nnew monitor.m element=line.ab\ndisable load.two\n"
    notes = " ".join(imported(TRUNK + extra + BASES, tmp_path).notes)
    assert all(part in notes for part in ("1 fuse", "1 monitor", "load.two"))


def test_a_master_that_ends_in_a_daily_run_gives_the_snapshot(tmp_path):
    text = f"{TRUNK}new loadshape.d npts=2 interval=12 mult=(.2 .4)\nedit load.one daily=d\n{BASES}"
    text += "new pvsystem.p bus1=b kv=12.47 kva=100 pmpp=80 daily=d\nnew generator.g bus1=b kv=12.47 kw=50 daily=d\n"
    assert imported(text + "solve mode=daily number=3", tmp_path) == imported(text, tmp_path)


@pytest.mark.parametrize(
    ("shape", "p", "q"),
    [
        ("npts=4 interval=6 mult=(1 2 3 4)", (1, 2, 3, 4), ()),
        ("npts=2 minterval=720 mult=(1 2) qmult=(3 4)", (1, 2), (3, 4)),
        ("npts=4 interval=12 mult=(1 2 3 4)", (1, 2), ()),
        ("npts=2 interval=12 mult=(250 500) useactual=yes", (0.5, 1), ()),
    ],
)
def test_a_daily_shape_becomes_a_day_of_multipliers(shape, p, q, tmp_path):
    feeder = imported(f"{TRUNK}new loadshape.d {shape}\nedit load.one daily=d\n{BASES}", tmp_path)
    found = feeder.element(f"loadshape.{feeder.element('load.one').shape}")
    assert (found.p, found.q) == (p, q)


def test_a_shape_at_uneven_hours_is_interpolated(tmp_path):
    text = f"{TRUNK}new loadshape.d npts=3 interval=0 hour=(0 6 24) mult=(0 6 24)\nedit load.one daily=d\n{BASES}"
    np.testing.assert_allclose(imported(text, tmp_path).shapes[0].p[:24], (np.arange(24) + 0.5) / 4)


def test_ratings_and_lengths_are_kept_only_where_they_are_given(tmp_path):
    feeder = imported(f"{TRUNK}edit line.ab normamps=250\n{BASES}", tmp_path)
    assert [(line.rating_a, line.length_km) for line in feeder.lines] == [(None, 2), (250, 3)]
