"""OpenDSS as the judge: it solves a small script, and we import and solve the same one."""

from functools import cache

import numpy as np
from dss import DSS

from feedertwin.formats.opendss.circuit import read_circuit
from feedertwin.formats.opendss.script import Script
from feedertwin.network.network import Network
from feedertwin.powerflow.solver import FlowSolver

# A source, two unsymmetrical lines and some unbalanced load, for a test to add its elements to.
TRUNK = """
new circuit.test basekv=12.47 pu=1.02 bus1=s mvasc3=150 mvasc1=120
new linecode.arm nphases=3 units=km rmatrix=(.22|.1 .21|.1 .09 .23) xmatrix=(.63|.31 .65|.26 .24 .64)
~ cmatrix=(10|-3 9|-2 -1 9)
new line.sa bus1=s bus2=a linecode=arm length=2 units=km
new line.ab bus1=a bus2=b linecode=arm length=3 units=km
new load.one bus1=b.1 phases=1 kv=7.2 kw=500 kvar=200
new load.two bus1=a.2 phases=1 kv=7.2 kw=200 kvar=50
"""
BASES = "set voltagebases=[115 12.47 4.16 0.48 0.208]\ncalcv\n"


@cache
def _engine():
    DSS.AllowChangeDir = DSS.AllowForms = DSS.AllowEditor = False
    return DSS.NewContext()


def opendss(text):
    """The engine's circuit, solved with its controls and then, with them frozen, to the last digits."""
    engine = _engine()
    engine.Text.Commands(f"clear\nset defaultbasefrequency=60\n{text}")
    engine.Text.Commands("set mode=snapshot maxiterations=500 maxcontroliter=200\nsolve")
    engine.Text.Commands("set controlmode=off tolerance=1e-9\nsolve")
    assert engine.ActiveCircuit.Solution.Converged
    return engine.ActiveCircuit


def imported(text, folder, **options):
    """The import, without the cost of its child process."""
    master, engine = folder / "master.dss", _engine()
    master.write_text(f"clear\nset defaultbasefrequency=60\n{text}")
    script = Script(engine, folder)
    script.run(master)
    return read_circuit(script, **{"skip_unsupported": False, **options})


def solve(feeder, settings=None, *, method="auto", **options):
    network = Network(feeder, **options)
    return FlowSolver(network).solve(network.circuit(settings), method=method).state


def volts(state):
    """Complex volts by OpenDSS's name of the node."""
    nodes = state.network.nodes
    names = [f"{nodes.bus_names[bus]}.{number}" for bus, number in zip(nodes.bus, nodes.number, strict=True)]
    return dict(zip(names, state.x[: len(nodes)] * nodes.base_v, strict=True))


def gap_pu(state, circuit):
    """The largest distance between our voltage phasors and OpenDSS's."""
    ours = volts(state)
    base = dict(zip(ours, state.network.nodes.base_v, strict=True))
    theirs = zip(circuit.AllNodeNames, circuit.AllBusVolts.view(np.complex128), strict=True)
    return max(abs(ours[name] - v) / base[name] for name, v in theirs)
