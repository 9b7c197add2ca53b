"""Readers of OpenDSS's loads, generators, PV systems and storage."""

import math
from typing import Any

import numpy as np

from feedertwin.formats.opendss.active import Active, UnsupportedError
from feedertwin.network.elements import Generator, Load, Shape, VoltageModel

_LOAD_MODELS: dict[int, VoltageModel] = {
    1: "constant_power",
    2: "constant_impedance",
    3: "motor",
    4: "exponential",
    5: "constant_current",
    6: "fixed_q",
    7: "fixed_x",
    8: "zip",
}
_GENERATOR_MODELS: dict[int, VoltageModel] = {
    1: "constant_power",
    2: "constant_impedance",
    3: "constant_power",
    4: "fixed_q",
    5: "fixed_x",
    7: "constant_power",
}
_VOLTAGE_CONTROL, _CURRENT_LIMITED = 3, 7
_ADMITTANCE_MODEL = 2
_MINUTES = 24 * 60


def _connection(active: Active, is_delta: bool, kv: float) -> dict[str, Any]:
    ((bus, nodes),) = active.terminals()
    phases = active.element.NumPhases
    if active.element.IsOpen(1, 0):
        raise UnsupportedError("only some of its phases are open")
    if is_delta:
        return {"bus": bus, "nodes": nodes, "connection": "open_delta" if phases == 2 else "delta", "leg_kv": kv}
    return {"bus": bus, "nodes": nodes[:-1], "neutral": nodes[-1], "leg_kv": kv / math.sqrt(3) if phases > 1 else kv}


def load(active: Active) -> Load:
    api, solution = active.circuit.Loads, active.circuit.Solution
    api.Name = active.name
    connection = _connection(active, api.IsDelta, api.kV)
    model = _LOAD_MODELS[api.Model]
    scale = 1.0 if api.Status else solution.LoadMult
    if solution.Year and (kva := math.hypot(api.kW, api.kvar)):
        # Growth by year shows only in the load's own admittance.
        siemens = abs(active.admittance()[0, 1 if api.IsDelta else -1])
        scale = float(1e3 * siemens * connection["leg_kv"] ** 2 * active.element.NumPhases / kva)
    extra: dict[str, Any] = {}
    if model == "exponential":
        extra = {"exponents": (api.CVRwatts, api.CVRvars)}
    elif model == "zip":
        shares = api.ZIPV.tolist()
        extra = {"zip_p": shares[:3], "zip_q": shares[3:6], "cutoff_pu": shares[6]}
    if connection.get("neutral") and api.Rneut >= 0:
        active.script.notes.append("a load's Rneut is ignored, as in OpenDSS's power flow; ground it with a reactor")
    return Load(
        active.name,
        **connection,
        **extra,
        p_kw=api.kW * scale,
        q_kvar=api.kvar * (1.0 if model.startswith("fixed") else scale),
        model="constant_impedance" if solution.LoadModel == _ADMITTANCE_MODEL else model,
        v_min_pu=api.Vminpu,
        v_max_pu=api.Vmaxpu,
        v_low_pu=active.number("vlowpu"),
        shape=None if api.Status == 1 else _shape(active, api.daily, api.Yearly, api.kW, api.kvar),
    )


def _producer(active: Active) -> dict[str, Any]:
    if active.says_yes("balanced"):
        active.script.notes.append(f"{active.id} is imported with equal power, not equal current, in each phase")
    rating = active.number("kva")
    return {
        **_connection(active, active.text("conn").lower() in ("delta", "ll"), active.number("kv")),
        "kind": active.kind,
        "rating_kva": rating if rating > 0 else None,
        "v_min_pu": active.number("vminpu"),
        "v_max_pu": active.number("vmaxpu"),
    }


def generator(active: Active) -> Generator:
    api = active.circuit.Generators
    api.Name = active.name
    if api.Model not in _GENERATOR_MODELS:
        raise UnsupportedError("it has a user-written model")
    fields = _producer(active)
    if api.Model == _VOLTAGE_CONTROL:
        # OpenDSS takes the set point on the phase-to-neutral rating, and holds the voltages to the ground.
        limits = {"q_min_kvar": active.number("minkvar"), "q_max_kvar": active.number("maxkvar")}
        fields |= {**limits, "v_set_pu": active.number("vpu"), "q_kvar": 0.0, "v_min_pu": 0.5, "v_max_pu": 2.0}
    else:
        fields["q_kvar"] = api.kvar
    if api.Model == _CURRENT_LIMITED:
        fields["v_max_pu"] = 2.0
        active.script.notes.append(f"{active.id} is imported as an impedance, not a limited current, under its vminpu")
    shape = _shape(active, active.text("daily"), active.text("yearly"), api.kW, api.kvar)
    return Generator(active.name, **fields, p_kw=api.kW, model=_GENERATOR_MODELS[api.Model], shape=shape)


def inverter(active: Active) -> Generator:
    model = int(active.number("model"))
    if model > 2:
        raise UnsupportedError("it has a user-written model")
    if active.text("controlmode").lower() == "gfm":
        raise UnsupportedError("it forms the grid")
    if active.says_yes("limitcurrent"):
        active.script.notes.append(f"{active.id} is imported as an impedance, not a limited current, under its vminpu")
    if active.kind == "pvsystem":
        api = active.circuit.PVSystems
        api.Name = active.name
        kw, kvar = api.kW, api.kvar
    else:
        kw, kvar = active.number("kw"), active.number("kvar")
    fields = _producer(active)
    shape = _shape(active, active.text("daily"), active.text("yearly"), kw, kvar)
    return Generator(active.name, **fields, p_kw=kw, q_kvar=kvar, model=_GENERATOR_MODELS[model], shape=shape)


def _shape(active: Active, daily: str, yearly: str, kw: float, kvar: float) -> str | None:
    """The device's daily shape, or its yearly one if that is a single day. Shapes in kW become multipliers."""
    name = (daily or yearly).lower()
    if not name:
        return None
    api = active.circuit.LoadShapes
    api.Name = name
    key = (name, kw, kvar) if api.UseActual else (name, 1.0, 1.0)
    if key not in active.shapes:
        hours = api.HrInterval * api.Npts if api.HrInterval else float(api.TimeArray[-1])
        if hours <= 0 or not (daily or math.isclose(hours, 24, rel_tol=1e-3)):
            active.shapes[key] = None
        else:
            has_q = len(api.Qmult) == api.Npts > 1
            p = _one_day(api, api.Pmult, hours) / (key[1] or 1.0)
            q = _one_day(api, api.Qmult, hours) / (key[2] or 1.0) if has_q else np.empty(0)
            unique = f"{name}_{active.kind}_{active.name}" if api.UseActual else name
            active.shapes[key] = Shape(unique, p=tuple(p.tolist()), q=tuple(q.tolist()))
    shape = active.shapes[key]
    return shape.name if shape else None


def _one_day(api: Any, values: Any, hours: float) -> Any:
    """Point k of a shape holds for the interval that ends at k intervals past midnight."""
    if not api.HrInterval:
        # The days before and after fill in the ends. A shape may have a point at both midnights.
        times, period = api.TimeArray, max(hours, 24.0)
        return np.interp((np.arange(96) + 0.5) / 4, [*times - period, *times, *times + period], np.tile(values, 3))
    slots = min(max(round(24 / api.HrInterval), 1), _MINUTES)
    return values[((np.arange(slots) + 0.5) * 24 / slots / api.HrInterval).astype(int) % len(values)]
