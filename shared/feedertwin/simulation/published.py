"""The IEEE 13- and 37-node test feeders.

The figures are those of the IEEE PES Distribution System Analysis Subcommittee (W. H. Kersting, "Radial distribution
test feeders", 2001). The names, the substations, the regulators' impedances and the corrected cable 606 follow EPRI's
OpenDSS versions, and the taps are where their controls settle. The generators are those of Colombo (UFSC, 2016).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from feedertwin.network.elements import (
    Bus,
    Capacitor,
    Generator,
    Line,
    Load,
    Nodes,
    Source,
    Transformer,
    VoltageModel,
    Winding,
)
from feedertwin.network.feeder import Feeder

_FEET_PER_MILE, _KM_PER_FOOT, _TAP_STEP = 5280, 0.3048e-3, 0.00625
_HEADINGS = {"N": (0, 1), "S": (0, -1), "E": (1, 0), "W": (-1, 0)}
_MODELS: dict[str, VoltageModel] = {
    "PQ": "constant_power",
    "Z": "constant_impedance",
    "I": "constant_current",
    "CVR": "exponential",
}


class _Configuration(NamedTuple):
    """Lower triangles, row by row, in ohms and microsiemens per mile."""

    r: tuple[float, ...]
    x: tuple[float, ...]
    b: tuple[float, ...] | float
    rating_a: float


_CONFIGURATIONS = {
    601: _Configuration(
        (0.3465, 0.1560, 0.3375, 0.1580, 0.1535, 0.3414),
        (1.0179, 0.5017, 1.0478, 0.4236, 0.3849, 1.0348),
        (6.2998, -1.9958, 5.9597, -1.2595, -0.7417, 5.6386),
        730,
    ),
    602: _Configuration(
        (0.7526, 0.1580, 0.7475, 0.1560, 0.1535, 0.7436),
        (1.1814, 0.4236, 1.1983, 0.5017, 0.3849, 1.2112),
        (5.6990, -1.0817, 5.1795, -1.6905, -0.6588, 5.4246),
        340,
    ),
    603: _Configuration((1.3238, 0.2066, 1.3294), (1.3569, 0.4591, 1.3471), (4.6658, -0.8999, 4.7097), 230),
    604: _Configuration((1.3238, 0.2066, 1.3294), (1.3569, 0.4591, 1.3471), (4.6658, -0.8999, 4.7097), 230),
    605: _Configuration((1.3292,), (1.3475,), 4.5193, 230),
    606: _Configuration(
        (0.7917, 0.3185, 0.7816, 0.2835, 0.3185, 0.7917),
        (0.4384, 0.0277, 0.3967, -0.0184, 0.0277, 0.4384),
        144.745,
        260,
    ),
    607: _Configuration((1.3425,), (0.5124,), 88.9912, 165),
    721: _Configuration(
        (0.2926, 0.0673, 0.2646, 0.0337, 0.0673, 0.2926),
        (0.1973, -0.0368, 0.1900, -0.0417, -0.0368, 0.1973),
        159.7919,
        698,
    ),
    722: _Configuration(
        (0.4751, 0.1629, 0.4488, 0.1234, 0.1629, 0.4751),
        (0.2973, -0.0326, 0.2678, -0.0607, -0.0326, 0.2973),
        127.8306,
        483,
    ),
    723: _Configuration(
        (1.2936, 0.4871, 1.3022, 0.4585, 0.4871, 1.2936),
        (0.6713, 0.2111, 0.6326, 0.1521, 0.2111, 0.6713),
        74.8405,
        230,
    ),
    724: _Configuration(
        (2.0952, 0.5204, 2.1068, 0.4926, 0.5204, 2.0952),
        (0.7758, 0.2738, 0.7398, 0.2123, 0.2738, 0.7758),
        60.2483,
        156,
    ),
}

# From, to, feet, configuration, phases and heading on the map.
_LINES_13 = """
    rg60 632 2000 601 abc S    632 670 667 601 abc S    670 671 1333 601 abc S    671 680 1000 601 abc S
    632 633 500 602 abc E      632 645 500 603 cb W     645 646 300 603 cb W      692 675 500 606 abc E
    671 684 300 604 ac W       684 611 300 605 c W      684 652 800 607 a S
"""
# In the order of their numbers, L1 to L35.
_LINES_37 = """
    701 702 960 722 abc S    702 705 400 724 abc W    702 713 360 723 abc E    702 703 1320 722 abc S
    703 727 240 724 abc W    703 730 600 723 abc S    704 714 80 724 abc S     704 720 800 723 abc E
    705 742 320 724 abc W    705 712 240 724 abc N    706 725 280 724 abc S    707 724 760 724 abc N
    707 722 120 724 abc W    708 733 320 723 abc S    708 732 320 724 abc W    709 731 600 723 abc E
    709 708 320 723 abc W    710 735 200 724 abc S    710 736 1280 724 abc N   711 741 400 723 abc E
    711 740 200 724 abc N    713 704 520 723 abc E    714 718 520 724 abc S    720 707 920 724 abc N
    720 706 600 723 abc S    727 744 280 723 abc W    730 709 200 723 abc S    733 734 560 723 abc S
    734 737 640 723 abc S    734 710 520 724 abc W    737 738 400 723 abc E    738 711 400 723 abc E
    744 728 200 724 abc S    744 729 280 724 abc W    799r 701 1850 721 abc S
"""
# Name, phases, model, kW and kvar. The load spread along line 632-671 is lumped a third of the way, at bus 670.
_LOADS_13 = """
    671 abc PQ 1155 660    634a a PQ 160 110    634b b PQ 120 90    634c c PQ 120 90     645 b PQ 170 125
    646 bc Z 230 132       692 ca I 170 151     675a a PQ 485 190   675b b PQ 68 60      675c c PQ 290 212
    611 c I 170 80         652 a Z 128 86       670a a PQ 17 10     670b b PQ 66 38      670c c PQ 117 68
"""
# The published constant-current loads are taken as EPRI takes them: P goes with the voltage, and Q with its square.
_LOADS_37 = """
    s701a ab PQ 140 70    s701b bc PQ 140 70    s701c ca PQ 350 175    s712c ca PQ 85 40     s713c ca PQ 85 40
    s714a ab CVR 17 8     s714b bc CVR 21 10    s718a ab Z 85 40       s720c ca PQ 85 40     s722b bc CVR 140 70
    s722c ca CVR 21 10    s724b bc Z 42 21      s725b bc PQ 42 21      s727c ca PQ 42 21     s728 abc PQ 126 63
    s729a ab CVR 42 21    s730c ca Z 85 40      s731b bc Z 85 40       s732c ca PQ 42 21     s733a ab CVR 85 40
    s734c ca PQ 42 21     s735c ca PQ 85 40     s736b bc Z 42 21       s737a ab CVR 140 70   s738a ab PQ 126 62
    s740c ca PQ 85 40     s741c ca CVR 42 21    s742a ab Z 8 4         s742b bc Z 85 40      s744a ab PQ 42 21
"""


def ieee13(*, generators: bool = False) -> Feeder:
    """A short, heavily loaded 4.16 kV feeder. With `generators` it has three unmetered units, declared at zero."""
    rows = _rows(_LINES_13, 6)
    switch = Line("671692", bus1="671", bus2="692", r_ohm=1e-7, is_switch=True)
    stations = [("sourcebus", "650", 250, "S"), ("650", "rg60", 250, "S"), ("633", "634", 250, "E")]
    units = [("633", "abc", 1000), ("680", "abc", 1000), ("684", "ac", 500)]
    return Feeder(
        name="ieee13",
        sources=(_source(115, 20_000, v_pu=1.0001, angle_deg=30),),
        buses=_map(rows, [*stations, ("671", "692", 250, "E")]),
        lines=(*(_line(f"{row[0]}{row[1]}".replace("rg60", "650"), row) for row in rows), switch),
        transformers=(
            _transformer("sub", ("sourcebus", 115, "delta"), ("650", 4.16, "wye"), 5000, 0.001, 0.008),
            *(
                _regulator(f"reg{node}", "650", "rg60", (node, 0), 2.4, 1666, 0.01, 0.01, tap)
                for node, tap in enumerate((9, 6, 9), 1)
            ),
            _transformer("xfm1", ("633", 4.16, "wye"), ("634", 0.48, "wye"), 500, 1.1, 2.0),
        ),
        capacitors=(
            Capacitor("cap1", bus1="675", q_kvar=600, unit_kv=4.16 / math.sqrt(3)),
            Capacitor("cap2", bus1="611", nodes1=(3,), q_kvar=100, unit_kv=2.4),
        ),
        loads=tuple(_load(row, 0.277 if row[0].startswith("634") else 2.4, 4.16) for row in _rows(_LOADS_13, 5)),
        generators=_generators(units, "wye") if generators else (),
    )


def ieee37(*, generators: bool = False) -> Feeder:
    """An underground three-wire 4.8 kV feeder. With `generators` it has four unmetered units, declared at zero."""
    rows = _rows(_LINES_37, 6)
    jumper = Line("jumper", bus1="799", bus2="799r", nodes1=(2,), r_ohm=1e-3)
    stations = [("sourcebus", "799", 200, "S"), ("799", "799r", 200, "S"), ("709", "775", 200, "S")]
    units = [(bus, "abc", 1000) for bus in ("704", "707", "710", "711")]
    return Feeder(
        name="ieee37",
        sources=(_source(230, 200_000),),
        buses=_map(rows, stations),
        lines=(*(_line(f"l{number}", row) for number, row in enumerate(rows, 1)), jumper),
        transformers=(
            _transformer("subxf", ("sourcebus", 230, "delta"), ("799", 4.8, "delta"), 2500, 2.0, 8.0),
            _transformer("xfm1", ("709", 4.8, "delta"), ("775", 0.48, "delta"), 500, 0.09, 1.81),
            _regulator("reg1a", "799", "799r", (1, 2), 4.8, 2000, 0.4, 1.0, 16),
            _regulator("reg1c", "799", "799r", (3, 2), 4.8, 2000, 0.4, 1.0, 14),
        ),
        loads=tuple(_load(row, 4.8 / math.sqrt(3), 4.8) for row in _rows(_LOADS_37, 5)),
        generators=_generators(units, "delta") if generators else (),
    )


def _rows(table: str, width: int) -> list[list[str]]:
    words = table.split()
    return [words[at : at + width] for at in range(0, len(words), width)]


def _nodes(phases: str) -> Nodes:
    return tuple("abc".index(phase) + 1 for phase in phases)


def _source(kv: float, short_circuit_mva: float, **setting: Any) -> Source:
    r_ohm = kv**2 / short_circuit_mva / math.hypot(1, 4)
    return Source("source", bus="sourcebus", kv=kv, r_ohm=r_ohm, x_ohm=4 * r_ohm, **setting)


def _line(name: str, row: list[str]) -> Line:
    bus1, bus2, feet, configuration, phases, _ = row
    r, x, b, rating_a = _CONFIGURATIONS[int(configuration)]

    def total(per_mile: tuple[float, ...] | float) -> Any:
        matrix = np.eye(len(phases))
        if isinstance(per_mile, tuple):
            rows, columns = np.tril_indices(len(phases))
            matrix[rows, columns] = matrix[columns, rows] = per_mile
        else:
            matrix *= per_mile
        return matrix * int(feet) / _FEET_PER_MILE

    return Line(
        name,
        bus1=bus1,
        bus2=bus2,
        nodes1=_nodes(phases),
        r_ohm=total(r),
        x_ohm=total(x),
        b_us=total(b),
        length_km=int(feet) * _KM_PER_FOOT,
        rating_a=rating_a,
    )


def _transformer(
    name: str, high: tuple[str, float, Any], low: tuple[str, float, Any], kva: float, r_pct: float, x_pct: float
) -> Transformer:
    windings = (Winding(bus=bus, kv=kv, kva=kva, connection=how, r_pct=r_pct / 2) for bus, kv, how in (high, low))
    return Transformer(name, windings=tuple(windings), x_pct=(x_pct,), rating_kva=kva)


def _regulator(
    name: str, bus1: str, bus2: str, nodes: Nodes, kv: float, kva: float, r_pct: float, x_pct: float, tap: int
) -> Transformer:
    coil: dict[str, Any] = {"nodes": nodes, "kv": kv, "kva": kva, "connection": "delta" if nodes[1] else "wye"}
    windings = (
        Winding(bus=bus1, r_pct=r_pct / 2, **coil),
        Winding(bus=bus2, r_pct=r_pct / 2, tap_pu=1 + tap * _TAP_STEP, **coil),
    )
    return Transformer(name, phases=1, windings=windings, x_pct=(x_pct,), regulated_winding=2)


def _load(row: list[str], wye_kv: float, delta_kv: float) -> Load:
    """On both feeders every load of more than one phase is in delta."""
    name, phases, model, kw, kvar = row
    return Load(
        name,
        bus=name.strip("sabc"),
        nodes=_nodes(phases),
        connection="delta" if len(phases) > 1 else "wye",
        leg_kv=delta_kv if len(phases) > 1 else wye_kv,
        model=_MODELS[model],
        p_kw=float(kw),
        q_kvar=float(kvar),
    )


def _generators(units: list[tuple[str, str, int]], connection: Any) -> tuple[Generator, ...]:
    idle: dict[str, Any] = {"p_kw": 0.0, "connection": connection, "v_min_pu": 0.7, "v_max_pu": 1.3}
    return tuple(
        Generator(f"dg{number}", bus=bus, nodes=_nodes(phases), rating_kva=kva, **idle)
        for number, (bus, phases, kva) in enumerate(units, 1)
    )


def _map(lines: list[list[str]], others: list[tuple[str, str, int, str]]) -> tuple[Bus, ...]:
    """Walk out from the source along each branch's heading. Coordinates are in feet."""
    steps = [*others, *((row[0], row[1], int(row[2]), row[5]) for row in lines)]
    places = {"sourcebus": (0.0, 0.0)}
    while len(places) <= len(steps):
        for near, far, feet, heading in steps:
            if near in places:
                (x, y), (east, north) = places[near], _HEADINGS[heading]
                places[far] = x + east * feet, y + north * feet
    return tuple(Bus(name, x=x, y=y) for name, (x, y) in places.items())
