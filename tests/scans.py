"""Small feeders and scans that the library's tests share."""

from dataclasses import replace

import numpy as np

from feedertwin import Feeder, Line, Load, Meter, Scan, Source
from feedertwin.simulation.telemetry import Simulator

KV = 12.47


def line(near, far, km=1.0, **more):
    r, x = km * (0.25 * np.eye(3) + 0.1), km * (0.4 * np.eye(3) + 0.25)
    return Line(more.pop("name", f"{near}_{far}"), bus1=near, bus2=far, r_ohm=r, x_ohm=x, **more)


def switch(name, near, far, **more):
    return Line(name, bus1=near, bus2=far, is_switch=True, **more)


def load(bus, kw, **more):
    return Load(more.pop("name", bus), bus=bus, p_kw=kw, q_kvar=0.4 * kw, v_min_pu=0.7, v_max_pu=1.3, **more)


def feeder(lines, loads, **more):
    sources = more.pop("sources", [Source("grid", bus="s", kv=KV, x_ohm=0.3)])
    return Feeder(name="test", sources=sources, lines=lines, loads=loads, **more)


def shuffled(model, rng):
    """The same feeder with new names for its buses and its elements in another order; and those names, by the old."""
    alias = {bus.name.lower(): f"N{k}" for bus, k in zip(model.buses, rng.permutation(len(model.buses)), strict=True)}

    def renamed(element):
        names = {f: alias[v.lower()] for f in ("bus", "bus1", "bus2") if (v := getattr(element, f, None))}
        windings = {"windings": tuple(map(renamed, element.windings))} if hasattr(element, "windings") else {}
        return replace(element, **names, **windings)

    groups = "sources", "lines", "transformers", "capacitors", "loads", "generators"
    parts = {group: [renamed(element) for element in getattr(model, group)] for group in groups}
    parts["buses"] = [replace(bus, name=alias[bus.name.lower()]) for bus in model.buses]
    parts = {group: [part[k] for k in rng.permutation(len(part))] for group, part in parts.items()}
    return replace(model, **parts), alias


def meters(*points):
    """Each point is "kinds element phases", such as "pq line.s_a a,b,c". Phases are a, b and c if left out."""
    found = []
    for point in points:
        kinds, element, *rest = point.split()
        for kind in [kinds] if kinds in ("v_angle", "i_angle", "tap", "status") else kinds:
            phases = rest[0].split(",") if rest else [""] if kind in ("tap", "status") else "abc"
            found += [Meter(f"{kind}:{element}:{phase}", kind, element, phase) for phase in phases]
    return tuple(found)


def draw(model, plan, seed=0, **more):
    return Simulator(model, plan, seed=seed).draw(**more)


def changed(scan, changes):
    """`changes` maps a meter's id to a function of its value."""
    values = [changes.get(meter.id, lambda v: v)(value) for meter, value in zip(scan.meters, scan.values, strict=True)]
    assert changes.keys() <= {meter.id for meter in scan.meters}
    return Scan(scan.meters, values, scan.sigmas, scan.time)


def with_rows(scan, *rows):
    """Each row is (meter, value, sigma)."""
    more, values, sigmas = zip(*rows, strict=True)
    return Scan(scan.meters + more, [*scan.values, *values], [*scan.sigmas, *sigmas], scan.time)


def named(estimate):
    return {(finding.kind, finding.subject) for finding in estimate.findings}
