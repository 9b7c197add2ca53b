"""Every element and connection gives OpenDSS's voltages, by the sweep and by Newton's method."""

import numpy as np
import pytest

from judge import BASES, TRUNK, gap_pu, imported, opendss, solve

LOW = "new load.x bus1=c.1.2 phases=1 conn=delta kv=4.16 kw=300 kvar=90\nnew load.y bus1=c conn=delta kv=4.16 kw=400\n"
WIRES = """new wiredata.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi gmrunits=ft radunits=in
new linegeometry.g nconds=4 nphases=3 reduce={} units=ft
~ cond=1 wire=w x=-4 h=28 cond=2 wire=w x=-1.5 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24
"""
NEUTRAL = WIRES.format("no").replace("nphases=3", "nphases=4") + (
    "new line.n bus1=b.1.2.3.0 bus2=c.1.2.3.4 geometry=g length=1 units=km\n"
    "new load.n bus1=c.3.4 phases=1 kv=7.2 kw=400\n"
)
SPUR = "new line.bc bus1=b bus2=c linecode=arm length=4 units=km\nnew load.c bus1=c kv=12.47 kw=600 model=2\n"
# The charging between an open conductor and its neighbours is only approximated.
UNCHARGED = SPUR + "edit line.bc cmatrix=(0|0 0|0 0 0)\n"
SWITCH = "new line.sw bus1=b bus2=c switch=yes\nnew load.c bus1=c kv=12.47 kw=600\n"
GROWN = "new growthshape.g npts=2 year=(1 3) mult=(1.1 1.02)\n"
ZIP = "model=8 zipv=(.3 .3 .4 .5 .2 .3 .6)"


def transformer(high, low, extra="", buses="b c"):
    return (
        f"new transformer.t buses=({buses}) conns=({high} {low}) kvs=(12.47 4.16) kvas=(2000 2000) xhl=6 {extra}\n{LOW}"
    )


def units(*pairs, kv=7.2, low_kv=4.16, control=""):
    return "".join(
        f"new transformer.u{k} phases=1 buses=({high} {low}) kvs=({kv} {low_kv}) kvas=(900 900) xhl=2\n"
        + (f"new regcontrol.u{k} transformer=u{k} winding=2 band=1 {control}\n" if control else "")
        for k, (high, low) in enumerate(pairs)
    )


def jumpered(*pairs):
    regulators = units(*pairs, kv=12.47, low_kv=12.47, control="vreg=126 ptratio=104")
    return regulators + "new load.r bus1=c conn=delta kv=12.47 kw=600\n"


CASES = {
    "two-phase line, crossed": "new line.x phases=2 bus1=b.3.1 bus2=c.1.2 r1=.4 x1=.5 length=2\n"
    "new load.x bus1=c.1.2 phases=2 kv=12.47 kw=300",
    "line from a geometry": WIRES.format("yes") + SPUR.replace("linecode=arm", "geometry=g"),
    "line at another base frequency": SPUR.replace("linecode=arm", "r1=.3 x1=.4 r0=.6 x0=1.2 basefreq=50"),
    "explicit neutral": NEUTRAL,
    "explicit neutral, grounded": NEUTRAL + "new reactor.g phases=1 bus1=c.4 r=5 x=0",
    "mesh": SPUR + "new line.back bus1=c bus2=s linecode=arm length=5 units=km",
    "closed switch": SWITCH,
    "open switch": SWITCH + "open line.sw 2",
    "line open at its far end": SPUR + "open line.bc 2",
    "line open at its near end": SPUR + "open line.bc 1",
    "one conductor open": UNCHARGED + "open line.bc 1 2",
    "one conductor open before a delta": UNCHARGED + "edit load.c conn=delta\nopen line.bc 2 3",
    "dead island": "new line.far bus1=x bus2=y linecode=arm\nnew load.far bus1=y kv=12.47 kw=100",
    "wye capacitor": "new capacitor.c bus1=b kv=12.47 kvar=900",
    "delta capacitor": "new capacitor.c bus1=b kv=12.47 kvar=900 conn=delta",
    "floating capacitor": "new capacitor.c bus1=b bus2=b.4.4.4 kv=12.47 kvar=900",
    "capacitor between two phases": "new capacitor.c bus1=b.2.3 phases=1 conn=delta kv=12.47 kvar=300",
    "two-phase capacitor": "new capacitor.c bus1=b.1.3 phases=2 kv=12.47 kvar=400",
    "capacitor with steps": "new capacitor.c bus1=b kv=12.47 numsteps=3 kvar=(300 300 600) states=(1 0 1)",
    "filter": "new capacitor.c bus1=b kv=12.47 kvar=900 r=2 xl=8",
    "capacitor that its control opens": "new capacitor.c bus1=b kv=12.47 kvar=900\n"
    "new capcontrol.c capacitor=c element=line.ab type=voltage ptratio=60 on=100 off=110",
    "series capacitor": "new capacitor.c bus1=b bus2=c kv=12.47 cuf=900\nnew load.c bus1=c kv=12.47 kw=600",
    "wye reactor": "new reactor.r bus1=b kv=12.47 kvar=600",
    "delta reactor": "new reactor.r bus1=b kv=12.47 kvar=600 conn=delta",
    "floating reactor": "new reactor.r bus1=b bus2=b.4.4.4 kv=12.47 kvar=600",
    "series reactor": "new reactor.r bus1=b bus2=c z1=(.2 2) z0=(.5 4) z2=(.2 2)\n"
    "new load.c bus1=c.1 phases=1 kv=7.2 kw=200",
    **{f"{high}-{low}": transformer(high, low) for high in ("wye", "delta") for low in ("wye", "delta")},
    "delta-wye, leading": transformer("delta", "wye", "leadlag=lead"),
    "wye-delta, leading": transformer("wye", "delta", "leadlag=euro"),
    "step-up written from its low side": transformer("wye", "delta", "kvs=(4.16 12.47)", buses="c b"),
    "ungrounded wye-delta": transformer("wye", "delta", buses="b.1.2.3.4 c"),
    "neutral impedance": transformer("delta", "wye", "wdg=2 rneut=3 xneut=2", buses="b c.1.2.3.4")
    + "new load.z bus1=c.1 phases=1 kv=2.4 kw=60",
    "taps and core": transformer("delta", "wye", "taps=(.975 1.025) %imag=2 %noloadloss=.5"),
    "unequal windings": transformer("wye", "wye", "kvas=(2000 1500) %rs=(.4 .9)"),
    "three windings": "new transformer.t windings=3 buses=(b c d) conns=(wye wye delta) kvs=(12.47 4.16 .48)"
    f" kvas=(2000 1500 500) xhl=7 xht=9 xlt=4 %imag=1\n{LOW}new load.d bus1=d conn=delta kv=.48 kw=200",
    "centre tap": "new transformer.t phases=1 windings=3 buses=(b.2 c.1.0 c.0.2) kvs=(7.2 .12 .12) kvas=(50 50 50)"
    " xhl=2 xht=2 xlt=1.4 %rs=(.6 1.2 1.2)\nnew load.l bus1=c.1 phases=1 kv=.12 kw=9\n"
    "new load.m bus1=c.1.2 phases=1 kv=.24 kw=20",
    "open wye-open delta": units(("b.1", "c.1.2"), ("b.2", "c.2.3")) + LOW,
    "open delta-open delta": units(("b.1.2", "c.1.2"), ("b.2.3", "c.2.3"), kv=12.47) + LOW,
    "wye regulators": units(*((f"b.{k}", f"c.{k}") for k in "123"), low_kv=7.2, control="vreg=125 ptratio=60")
    + "new load.r bus1=c kv=12.47 kw=600",
    "open-delta regulators": jumpered(("b.1.2", "c.1.2"), ("b.3.2", "c.3.2"))
    + "new line.j phases=1 bus1=b.2 bus2=c.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0",
    "closed-delta regulators": jumpered(("b.1.2", "c.1.2"), ("b.2.3", "c.2.3"), ("b.3.1", "c.3.1")),
    **{
        f"{connection} load, model {model}, {level}": f"new load.x bus1=b conn={connection} kv={kv} kw=900 kvar=400 "
        + (ZIP if model == 8 else f"model={model} cvrwatts=.8 cvrvars=3")
        for model in range(1, 9)
        for connection, level, kv in (("wye", "normal", 12.2), ("delta", "low", 14.5), ("wye", "high", 11))
    },
    "load under vlowpu": "new load.x bus1=b kv=30 kw=900",
    "open-delta load": "new load.x bus1=b.1.2.3 phases=2 conn=delta kv=12.47 kw=600",
    "load with a floating star": "new load.x bus1=b.1.2.3.4 kv=12.47 kw=600 model=2",
    "load with a neutral impedance": "new load.x bus1=b.1.2.3.4 kv=12.47 kw=300 model=2 rneut=5 xneut=2",
    "load by kVA and allocation": "new load.x bus1=b kv=12.47 xfkva=900 allocationfactor=.7 pf=-.9",
    "load multiplier": "new load.x bus1=b kv=12.47 kw=300 status=fixed\n"
    "new load.y bus1=b kv=12.47 kw=200 status=exempt\n"
    "new load.z bus1=a kv=12.47 kw=300 model=6\nnew load.w bus1=a kv=12.47 kw=300 model=7\nset loadmult=1.4",
    "growth": "new load.x bus1=b conn=delta kv=12.47 kw=300\nset %growth=5 year=4",
    "growth shape": GROWN + "new load.x bus1=b kv=12.47 kw=300 growth=g\nnew load.y bus1=b kv=12.47 kw=0 kvar=90\n"
    "set year=4 loadmult=1.1",
    "loads as admittances": "set loadmodel=admittance",
    "disabled load": "new load.x bus1=b kv=12.47 kw=900 enabled=no",
    **{
        f"generator, model {model}": f"new generator.g bus1=b kv=12.47 kw=900 kvar=300 model={model}"
        for model in (1, 2, 4, 5, 7)
    },
    "delta generator": "new generator.g bus1=b conn=delta kv=12.47 kw=900 pf=-.95",
    "generator over its vmaxpu": "new generator.g bus1=b.2 phases=1 kv=6 kw=300",
    "generation multiplier": "new generator.g bus1=b kv=12.47 kw=900 pf=.9\n"
    "new generator.f bus1=a kv=12.47 kw=400 status=fixed\nset genmult=.5",
    "PV": "new pvsystem.p bus1=b kv=12.47 kva=1000 pmpp=900 irradiance=.8 pf=-.95",
    "PV held by its inverter": "new xycurve.e npts=2 xarray=(.1 1) yarray=(.9 .97)\n"
    "new pvsystem.p bus1=b.1.2 phases=1 conn=delta kv=12.47 kva=300 pmpp=400 kvar=100 effcurve=e",
    "PV on a volt-var curve": "new pvsystem.p bus1=b kv=12.47 kva=1000 pmpp=800\n"
    "new xycurve.v npts=4 xarray=(.5 .95 1.02 1.5) yarray=(1 1 -1 -1)\nnew invcontrol.i mode=voltvar vvc_curve1=v",
    **{
        f"storage, {state}": f"new storage.s bus1=b kv=12.47 kwrated=600 kva=700 %stored=50 pf=.95 state={state}"
        for state in ("discharging", "charging", "idling")
    },
    "second source": SPUR + "new vsource.two bus1=c basekv=12.47 pu=1.01 angle=-2 mvasc3=80 mvasc1=70",
    "source on an island": "new vsource.two bus1=x.1 phases=1 basekv=2.4 r1=.1 x1=.4 r0=.1 x0=.4\n"
    "new load.x bus1=x.1 phases=1 kv=2.4 kw=100",
    "negative-sequence source": "edit vsource.source sequence=negative",
}


@pytest.mark.parametrize("case", CASES)
def test_voltages_are_those_of_opendss(case, tmp_path):
    text = f"{TRUNK}{CASES[case]}\n{BASES}"
    feeder = imported(text, tmp_path)
    for method in ("sweep", "newton"):
        assert gap_pu(solve(feeder, method=method), opendss(text)) < 1e-6


@pytest.mark.parametrize("case", ["delta-wye", "three windings", "centre tap", "explicit neutral", "closed switch"])
def test_flows_and_losses_are_those_of_opendss(case, tmp_path):
    text = f"{TRUNK}{CASES[case]}\n{BASES}"
    state, circuit = solve(imported(text, tmp_path)), opendss(text)
    ours = state.branches()
    for element in set(ours.element):
        circuit.SetActiveElement(element)
        theirs = circuit.ActiveCktElement
        kva = theirs.Powers.view(complex).reshape(theirs.NumTerminals, -1).sum(axis=1)
        for terminal in set(ours.terminal[ours.element == element]):
            rows = (ours.element == element) & (ours.terminal == terminal)
            assert (ours.p_kw + 1j * ours.q_kvar)[rows].sum() == pytest.approx(kva[terminal - 1], abs=0.01)
    assert state.losses_kw == pytest.approx(circuit.Losses[0] / 1e3, abs=0.01)


@pytest.mark.parametrize(
    ("case", "settings", "edit"),
    [
        ("closed switch", {"line.sw": 0}, "open line.sw 1"),
        ("open switch", {"line.sw": 1}, "close line.sw 2"),
        ("line open at its far end", {"line.bc": 1}, "close line.bc 2"),
        ("wye capacitor", {"capacitor.c": 0}, "edit capacitor.c states=(0)"),
        ("capacitor that its control opens", {"capacitor.c": 1}, "disable capcontrol.c\nedit capacitor.c states=(1)"),
        ("delta-wye", {"transformer.t": -5}, "edit transformer.t wdg=2 tap=0.96875"),
    ],
)
def test_a_setting_at_run_time_is_the_same_edit_in_opendss(case, settings, edit, tmp_path):
    text = f"{TRUNK}{CASES[case]}\n{BASES}"
    state = solve(imported(text, tmp_path), settings)
    assert gap_pu(state, opendss(text + edit)) < 1e-6


@pytest.mark.parametrize("limit_kvar", [5000, 200])
def test_a_voltage_controlled_generator_holds_its_voltage_or_its_limit(limit_kvar, tmp_path):
    unit = f"{TRUNK}new generator.g bus1=b kv=12.47 kw=300 "
    state = solve(imported(f"{unit}model=3 vpu=1.03 maxkvar={limit_kvar} minkvar=-100\n{BASES}", tmp_path))
    kvar, voltages = state.devices().row("generator.g")["q_kvar"], state.voltages()
    held = np.mean(voltages.v_pu[voltages.bus == "b"])
    assert (held == pytest.approx(1.03, abs=1e-6)) if limit_kvar > 1000 else (kvar == pytest.approx(limit_kvar))
    assert gap_pu(state, opendss(f"{unit}kvar={kvar}\n{BASES}")) < 1e-6


def test_a_line_without_impedance_is_a_perfect_conductor(tmp_path):
    load = "new load.c bus1={} kv=12.47 kw=600\n"
    line = "new line.z bus1=b bus2=c r1=0 x1=0 r0=0 x0=0 c1=0 c0=0\n"
    state = solve(imported(TRUNK + line + load.format("c") + BASES, tmp_path))
    assert gap_pu(state, opendss(TRUNK + load.format("b") + BASES)) < 1e-8
    assert state.branches().row("line.z", 1, "c")["p_kw"] == pytest.approx(200)


def test_a_disabled_line_can_be_closed_later(tmp_path):
    feeder = imported(f"{TRUNK}{SPUR}disable line.bc\n{BASES}", tmp_path)
    assert not solve(feeder).voltages().row("c", "a")["energised"]
    assert gap_pu(solve(feeder, {"line.bc": 1}), opendss(TRUNK + SPUR + BASES)) < 1e-6


@pytest.mark.parametrize("case", ["delta-wye", "centre tap", "open delta-open delta", "open-delta regulators"])
def test_a_master_without_voltage_bases_gets_them_from_its_ratings(case, tmp_path):
    text = f"{TRUNK}{CASES[case]}\n"
    state = solve(imported(text, tmp_path))
    assert gap_pu(state, opendss(text + BASES)) < 1e-6
    expected = solve(imported(text + BASES, tmp_path)).network.nodes.base_v
    np.testing.assert_allclose(state.network.nodes.base_v, expected, rtol=2e-3)
