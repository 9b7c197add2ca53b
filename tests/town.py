"""A small feeder with every kind of distribution transformer, which the demand's tests share."""

from feedertwin import Transformer, Winding
from feedertwin.demand.curves import Curves
from scans import KV, feeder, line, load

DAYS = "weekday", "saturday", "sunday"


def unit(name, bus, primary="delta", secondary="wye"):
    high = Winding(bus=bus, kv=KV, kva=500, connection=primary)
    return Transformer(
        name, windings=(high, Winding(bus=f"{name}_lv", kv=0.38, kva=500, connection=secondary)), x_pct=(4,)
    )


def town(**more):
    """s - a - b - c, with t1 (delta-wye) on a, t2 (delta-wye) and a centre tap on b, and a delta-delta unit on c."""
    halves = [Winding(bus="split_lv", kv=0.12, kva=50, nodes=nodes) for nodes in ((1, 0), (0, 2))]
    split = Transformer(
        "split", windings=(Winding(bus="b", kv=7.2, kva=50, nodes=(3, 0)), *halves), x_pct=(2, 2, 1.4), phases=1
    )
    return feeder(
        [line("s", "a"), line("a", "b"), line("b", "c"), line("t1_lv", "house", km=0.01)],
        [load("house", 30), load("c", 200, name="mill", connection="delta")],
        transformers=[unit("t1", "a"), unit("TRF_1_19A", "b"), unit("t3", "c", secondary="delta"), split],
        **more,
    )


def curves(**by_class):
    """Each class has three curves of equal slots."""
    rows = [
        (name, day, 86400 * k / len(values), value)
        for name, days in by_class.items()
        for day, values in zip(DAYS, days, strict=True)
        for k, value in enumerate(values)
    ]
    return Curves(*zip(*rows, strict=True))
