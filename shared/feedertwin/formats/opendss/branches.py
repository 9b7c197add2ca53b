"""Readers of OpenDSS's sources and power-delivery elements.

Impedances come from each element's own primitive matrix, where the engine has already resolved line codes, geometries,
units and frequency.
"""

import math
from typing import Any

import numpy as np

from feedertwin.formats.opendss.active import Active, UnsupportedError, tidy
from feedertwin.network.elements import Capacitor, Line, Nodes, Reactor, Source, Transformer, Winding

_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 25.4e-6, 7: 1e-5, 8: 1e-6}
_DEFAULT_AMPS = (400.0, 600.0)  # what a line gets when no one has rated it


def _ohms(y: Any) -> dict[str, Any]:
    z = np.linalg.inv(y)
    if np.abs(z - z.T).max() > 1e-9 * np.abs(z).max():
        raise UnsupportedError("its negative-sequence impedance differs from the positive")
    z = tidy(z)
    return {"r_ohm": z.real, "x_ohm": z.imag}


def source(active: Active) -> Source:
    (bus, nodes), (far_bus, far_nodes) = active.terminals()
    if len(set(far_nodes)) > 1 or (far_nodes[0] and far_bus != bus):
        raise UnsupportedError("it is in series or in delta")
    if abs(active.number("frequency") - active.circuit.Solution.Frequency) > 1e-6:
        raise UnsupportedError("its frequency is not the circuit's")
    sequences: dict[str, Any] = {"p": "positive", "n": "negative", "z": "zero"}
    return Source(
        active.name,
        bus=bus,
        nodes=nodes,
        neutral=far_nodes[0],
        kv=active.number("basekv"),
        v_pu=active.number("pu"),
        angle_deg=active.number("angle"),
        sequence=sequences[active.text("sequence")[0].lower()],
        **_ohms(active.admittance()[: len(nodes), : len(nodes)]),
    )


def line(active: Active) -> Line:
    (bus1, nodes1), (bus2, nodes2) = active.terminals()
    n = len(nodes1)
    api = active.circuit.Lines
    api.Name = active.name
    perfect = active.name in active.script.perfect_lines
    nanofarads = api.Cmatrix.reshape(n, n) * api.Length
    open1, open2 = active.open_ends or ((), ())
    is_switch = bool(api.IsSwitch)
    # Only a long line cares which end is open: its charging stays on the other.
    is_open = not active.in_service or (max if is_switch else min)(len(open1), len(open2)) == n
    return Line(
        active.name,
        bus1=bus1,
        bus2=bus2,
        nodes1=nodes1,
        nodes2=nodes2,
        **({} if perfect else _ohms(-active.admittance()[:n, n:])),
        b_us=tidy(2e-3 * math.pi * active.circuit.Solution.Frequency * nanofarads),
        length_km=api.Length * _KM[api.Units] if api.Units in _KM else None,
        rating_a=None if (api.NormAmps, api.EmergAmps) == _DEFAULT_AMPS or api.NormAmps <= 0 else api.NormAmps,
        is_switch=is_switch,
        closed=not is_open,
        open1=() if is_open else open1,
        open2=() if is_open else open2,
    )


def _units(active: Active) -> tuple[dict[str, Any], Any]:
    """The ends of a capacitor's or a reactor's units, and the admittance matrix of those units."""
    terminals, y, phases = active.terminals(), active.admittance(), active.element.NumPhases
    bus, nodes = terminals[0]
    far: Nodes
    if len(terminals) == 1:  # a delta
        far_bus, far = bus, (*nodes[1:], nodes[0])[:phases]
        y = -y[0, 1] * np.eye(phases)
    else:
        far_bus, far = terminals[1]
        y = -y[:phases, phases:]
    ends = {"bus1": bus, "bus2": None if far_bus == bus else far_bus, "nodes1": nodes[:phases], "nodes2": far}
    return ends, y


def reactor(active: Active) -> Reactor:
    ends, y = _units(active)
    return Reactor(active.name, **ends, **_ohms(y), closed=active.wholly_closed())


def capacitor(active: Active) -> Capacitor:
    ends, y = _units(active)
    n, steps = len(y), active.numbers("states")
    kv = active.number("kv") / (math.sqrt(3) if n > 1 and active.element.NumTerminals == 2 else 1.0)
    if not any(steps):
        active.wholly_closed()
        return Capacitor(active.name, **ends, q_kvar=sum(active.numbers("kvar")), unit_kv=kv, closed=False)
    if not np.allclose(y, y[0, 0] * np.eye(n), rtol=1e-9, atol=0.0):
        raise UnsupportedError("it is given as a matrix")
    if not all(steps):
        active.script.notes.append(f"{active.id} is imported with only the steps that are in service")
    ohm = complex(1 / y[0, 0])
    kvar = float(f"{-1e3 * n * kv**2 / ohm.imag:.13g}")
    return Capacitor(active.name, **ends, q_kvar=kvar, unit_kv=kv, r_ohm=ohm.real + 0.0, closed=active.wholly_closed())


def transformer(active: Active) -> Transformer:
    terminals, phases = active.terminals(), active.element.NumPhases
    if len(terminals) > 2 and 0 < sum(map(bool, active.open_ends)) < len(terminals) - 1:
        raise UnsupportedError("one of its windings is open")
    api = active.circuit.Transformers
    api.Name = active.name
    windings = []
    for number, (bus, nodes) in enumerate(terminals, 1):
        api.Wdg = number
        windings.append(
            Winding(
                bus=bus,
                nodes=nodes,
                connection="delta" if api.IsDelta else "wye",
                kv=api.kV,
                kva=api.kVA,
                r_pct=active.number("%r"),
                tap_pu=api.Tap,
                min_tap_pu=api.MinTap,
                max_tap_pu=api.MaxTap,
                tap_steps=max(api.NumTaps, 1),
                r_neutral_ohm=api.Rneut if api.Rneut >= 0 else None,
                x_neutral_ohm=api.Xneut,
            )
        )
    rating = active.number("normhkva")
    return Transformer(
        active.name,
        phases=phases,
        windings=tuple(windings),
        x_pct=tuple(float(f"{x:.14g}") for x in active.numbers("xscarray")),
        no_load_loss_pct=active.number("%noloadloss"),
        magnetising_pct=active.number("%imag"),
        antifloat_ppm=active.number("ppm_antifloat"),
        low_side_leads=active.text("leadlag").lower() in ("lead", "euro"),
        regulated_winding=active.tap_windings.get(active.name),
        rating_kva=rating if rating > 0 else None,
        closed=active.wholly_closed(),
    )
