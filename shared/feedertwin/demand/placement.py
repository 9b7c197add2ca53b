"""Puts customers on the legs of the feeder's loads, and lists those that fit nowhere."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from feedertwin.demand.calendar import HOURS_IN_MONTH
from feedertwin.demand.curves import SOLAR, Curves
from feedertwin.demand.customers import Customers
from feedertwin.demand.sites import Site, Sites
from feedertwin.errors import InputError
from feedertwin.network.elements import Device, Generator, Load
from feedertwin.network.feeder import Feeder
from feedertwin.network.state import Table
from feedertwin.numerics.arrays import Bools, Floats, Ints, Values, ints, pointers, sum_by

_UNREADABLE = 1 << 3  # a phase that no leg has


@dataclass(frozen=True, eq=False, repr=False)
class Unplaced(Table):
    """The customers that are in no demand, and why. `kwh` is that of a mean month.

    A demand that was rebuilt from bytes has no ids, and one row for all `customers` that differ only in their energy.
    """

    id: Values
    element: Values
    customer_class: Values
    phases: Values
    customers: Ints
    kwh: Floats
    reason: Values


@dataclass(frozen=True, eq=False)
class Placement:
    """An *entry* is one customer's part on one leg. Legs are numbered as in `Network(feeder)`."""

    feeder: Feeder
    elements: dict[str, str]  # by device that has customers, the element that they named
    row: Ints  # by entry
    leg: Ints
    curve: Ints
    parts: Ints  # among how many legs the customer is shared
    replaced: int
    unplaced: Unplaced


def place(feeder: Feeder, customers: Customers, curves: Curves) -> Placement:
    sites = Sites(feeder)
    found = [sites.find(element) for element in customers.elements.distinct]
    # One transformer may be named in several ways.
    distinct = list({site.element: site for site in found if isinstance(site, Site)}.values())
    number = {site.element: k for k, site in enumerate(distinct)}
    site = ints([number[s.element] if isinstance(s, Site) else -1 for s in found])[customers.elements.codes]
    index = {name: k for k, name in enumerate(curves.classes)}
    curve = ints([index.get(name, -1) for name in customers.classes.distinct])[customers.classes.codes]
    chosen = _choose_legs(distinct, site, ints(list(map(_mask, customers.phases.distinct)))[customers.phases.codes])

    reason = np.array([s if isinstance(s, str) else "" for s in found], dtype=object)[customers.elements.codes]
    reason[(site >= 0) & ~chosen.any(axis=1)] = "unknown phase"
    reason[(site >= 0) & (curve < 0)] = "unknown class"
    reason[~customers.active] = "inactive"
    lost, month = reason != "", customers.kwh[:, ~np.isnan(customers.kwh[0])].mean(axis=1)
    names = customers.elements[lost], customers.classes[lost], customers.phases[lost]
    unplaced = Unplaced(customers.ids[lost], *names, ints(customers.count[lost]), month[lost], reason[lost])
    if lost.all():
        first = f"element {names[0][0]!r}, class {names[1][0]!r}, phases {names[2][0]!r}"
        raise InputError(f"no customer fits the model and the curves; the first is refused as {reason[0]}: {first}")

    row, position = np.nonzero(chosen & ~lost[:, None])
    parts = chosen.sum(axis=1)[row]
    # A site has up to two devices: its load, and its solar generation.
    keys, device = np.unique(2 * site[row] + (curve[row] == index.get(SOLAR, -1)), return_inverse=True)
    used = np.zeros((len(keys), chosen.shape[1]), dtype=bool)
    used[device, position] = True
    kw = month[row] / parts / HOURS_IN_MONTH
    p_kw, q_kvar = sum_by(device, kw, len(keys)), sum_by(device, kw * curves.q_by_p[curve[row]], len(keys))

    gone = sites.replaced([distinct[key // 2] for key in keys.tolist() if not key % 2])
    devices: dict[str, Device] = {d.id: d for d in (*feeder.loads, *feeder.generators) if d.id not in gone}
    elements: dict[str, str] = {}
    for k, key in enumerate(keys.tolist()):
        at, solar = distinct[key // 2], bool(key % 2)
        made = _device(at, solar, used[k], float(p_kw[k]), float(q_kvar[k]))
        while made.id in devices and (solar or not at.is_own_load):
            made = replace(made, name=f"{made.name}_customers")
        devices[made.id], elements[made.id] = made, made.id if solar else at.element
    loads = tuple(d for d in devices.values() if isinstance(d, Load))
    generators = tuple(d for d in devices.values() if isinstance(d, Generator))
    order = [d.id for d in (*loads, *generators)]
    first_leg = dict(zip(order, pointers([len(devices[name]._legs) for name in order]).tolist(), strict=False))
    leg = ints([first_leg[name] for name in elements])[device] + (used.cumsum(axis=1) - 1)[device, position]
    return Placement(
        feeder._with_devices(loads, generators), elements, row, leg, curve[row], parts, len(gone), unplaced
    )


def _mask(phases: str) -> int:
    """One bit for each phase. Neutrals and separators say nothing, and OpenDSS's node numbers serve as well."""
    bits = {"a": 1, "b": 2, "c": 4, "1": 1, "2": 2, "3": 4} | dict.fromkeys("n04 .,-+/", 0)
    mask = sum({bits.get(letter, _UNREADABLE) for letter in phases})
    return mask or _UNREADABLE * bool(phases)


def _choose_legs(sites: list[Site], site: Ints, phases: Ints) -> Bools:
    """[customers, legs]: those that lie within the customer's phases, provided that they reach all of them."""
    by_site = [s.masks() for s in sites]
    masks = np.zeros((len(sites) + 1, max(map(len, by_site), default=1)), np.int8)
    for k, own in enumerate(by_site):
        masks[k, : len(own)] = own
    legs, wanted = masks[site], phases.astype(np.int8)[:, None]
    chosen = (legs > 0) & ((legs & ~wanted == 0) | (wanted == 0))
    reached = np.bitwise_or.reduce(legs * chosen, axis=1, keepdims=True)
    return np.asarray(chosen & ((reached == wanted) | (wanted == 0)))


def _device(site: Site, solar: bool, used: Bools, p_kw: float, q_kvar: float) -> Device:
    """A new wye gets only the legs that have customers. Any other device keeps all of its own, which `used` is told."""
    load = site.load
    if load.connection == "wye" and (solar or not site.is_own_load):
        nodes = tuple(node for node, has in zip(load.nodes, used, strict=False) if has)
    else:
        nodes, used[:] = load.nodes, True
    if not solar:
        return replace(load, nodes=nodes, p_kw=p_kw, q_kvar=q_kvar, shape=None)
    shared = {field.name: getattr(load, field.name) for field in fields(Device)}
    own: dict[str, Any] = {
        "nodes": nodes,
        "p_kw": p_kw,
        "q_kvar": -q_kvar + 0.0,
        "model": "constant_power",
        "shape": None,
    }
    return Generator(**shared | own, kind="pvsystem", v_min_pu=0.7, v_max_pu=1.3)
