import json
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from feedertwin.api.model import from_message, to_message
from feedertwin.api.tables import columns, fill_table
from feedertwin.api.v1 import model_pb2, results_pb2
from feedertwin.errors import InputError
from feedertwin.formats.models import read_model, write_model
from feedertwin.network import elements as e
from feedertwin.network.feeder import Feeder
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.published import ieee13, ieee37

LEAST = {
    "format_version": 1,
    "model": {
        "name": "least",
        "sources": [{"name": "s", "bus": "a", "kv": 11}],
        "lines": [{"name": "l", "bus1": "a", "bus2": "b", "r_ohm": [0.5]}],
        "loads": [{"name": "d", "bus": "b", "p_kw": 0}],
    },
}


def unusual():
    """Zeros and falses where the defaults are not, which proto3 would lose without presence."""
    winding = e.Winding(bus="a", kv=1 / 3, kva=1e-300, r_pct=0, connection="delta", r_neutral_ohm=0.0)
    return Feeder(
        name='São "João"\n',
        sources=[e.Source("s", bus="a", kv=11, sequence="zero", x_ohm=0.1 + 0.2)],
        buses=[e.Bus("a", x=0.0)],
        lines=[e.Line("l", bus1="a", bus2="b", nodes1=(2,), nodes2=(3,), closed=False, open2=(1,), length_km=0.0)],
        transformers=[e.Transformer("t", windings=(winding, winding), x_pct=(0.0,), antifloat_ppm=0, closed=False)],
        capacitors=[e.Capacitor("c", bus1="a", q_kvar=1, unit_kv=1, nodes2=(2, 3, 1), closed=False)],
        reactors=[e.Reactor("r", bus1="a", x_ohm=np.eye(3) + 1e-17, closed=False)],
        loads=[e.Load("d", bus="b", p_kw=0, v_min_pu=0, v_low_pu=0, model="zip", exponents=(0, 0), shape="day")],
        generators=[e.Generator("g", bus="b", p_kw=-1, kind="storage", connection="open_delta", q_min_kvar=0.0)],
        shapes=[e.Shape("day", p=(0.0, 5e-324))],
        time_zone="Europe/Lisbon",
        notes=("",),
    )


@pytest.mark.parametrize("make", [unusual, ieee13, ieee37, lambda: synthetic_feeder(300, seed=4)])
def test_a_model_round_trips_exactly(make, tmp_path):
    write_model(make(), tmp_path / "m.json")
    assert read_model(tmp_path / "m.json") == make() == from_message(to_message(make()))


def test_the_schema_and_the_elements_have_the_same_fields():
    kinds = e.Bus, e.Source, e.Line, e.Reactor, e.Capacitor, e.Winding, e.Transformer, e.Load, e.Generator, e.Shape
    for name, cls in {"Model": Feeder, **{kind.__name__: kind for kind in kinds}}.items():
        assert set(getattr(model_pb2, name).DESCRIPTOR.fields_by_name) == {field.name for field in fields(cls)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_written_by_hand_gets_the_defaults(encoding, tmp_path):
    (tmp_path / "model.txt").write_text("\r\n" + json.dumps(LEAST), encoding=encoding)
    assert read_model(tmp_path / "model.txt") == Feeder(
        name="least",
        sources=[e.Source("s", bus="a", kv=11)],
        lines=[e.Line("l", bus1="a", bus2="b", r_ohm=0.5)],
        loads=[e.Load("d", bus="b", p_kw=0)],
    )


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ('"format_version": 1', '"format_version": 2, "future": 0', "version 2, and this release reads up to 1"),
        ('"format_version": 1, ', "", "not a Feedertwin model file"),
        ('"r_ohm"', '"r_ohms"', r"model.lines\[0\].r_ohms is not a known field; did you mean r_ohm\?"),
        ("[0.5]", "[1, 2, 3, 4]", "line.l: r_ohm must be a number or a 3 × 3 matrix"),
        (', "p_kw": 0', "", "load.d: p_kw is missing"),
        ('"p_kw": 0', '"p_kw": 0, "p_kw": 1', "p_kw is given twice in d"),
        ('"p_kw": 0', '"p_kw": 0, "pKw": 1', "given twice"),
        ('"p_kw": 0', '"p_kw": true', "p_kw cannot be true or false"),
        ('"p_kw": 0', '"p_kw": "much"', "p_kw"),
        ('"p_kw": 0', '"p_kw": NaN', "NaN"),
        ('"p_kw": 0', '"p_kw": "NaN"', "p_kw must be a finite number"),
        ('"p_kw": 0', '"p_kw": 0, "connection": "star"', "star"),
        ('"p_kw": 0', '"p_kw": 0, "connection": 9', "9 is not a value of connection"),
        ("}]}}", "", "line 1, column"),
        ('"least"', "[" * 100_000, "nests too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_broken_file_gets_one_clear_message(old, new, text, tmp_path):
    assert old in json.dumps(LEAST)
    (tmp_path / "m.json").write_text(json.dumps(LEAST).replace(old, new))
    with pytest.raises(InputError, match=f"m.json: .*{text}"):
        read_model(tmp_path / "m.json")


def test_a_write_that_cannot_be_done_leaves_what_was_there(tmp_path):
    (tmp_path / "master.dss").write_text("mine")
    (tmp_path / "folder").mkdir()
    for name, text in (
        ("master.dss", "is JSON"),
        ("none/m.json", "cannot be written"),
        ("folder", "cannot be written"),
    ):
        with pytest.raises(InputError, match=text):
            write_model(replace(ieee13(), name="x"), tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder", "master.dss"]
    assert (tmp_path / "master.dss").read_text() == "mine"


@pytest.mark.parametrize("rows", [0, 1, 31, 32, 5000])
def test_packed_columns_are_what_protobuf_itself_would_write(rows):
    values, table = np.random.default_rng(rows).normal(size=rows), results_pb2.Violations()
    kinds = np.full(rows, "overload", dtype=object)
    fill_table(table, {"value_pu": values, "kind": kinds, "not_in_the_api": values})
    assert table == results_pb2.Violations(value_pu=values.tolist(), kind=["VIOLATION_KIND_OVERLOAD"] * rows)
    assert columns(table).get("kind", kinds).tolist() == kinds.tolist()


@pytest.mark.parametrize(
    ("module", "absent"),
    [
        ("feedertwin.formats.models", "grpc numba"),
        ("feedertwin.api.client", "numba ray redis"),
        ("feedertwin_services.observability.service", "numba ray"),
        ("feedertwin_services.monitor.service", "ray"),
        ("feedertwin_services.engine.scheduler", "numba ray"),
    ],
)
def test_imports_stay_light(module, absent):
    code = f"import sys, {module}; print(*(name for name in {absent.split()} if name in sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_the_stubs_are_those_of_the_proto_files():
    script = Path(__file__).parents[2] / "proto" / "generate.py"
    assert subprocess.run([sys.executable, script, "--check"], check=False).returncode == 0
