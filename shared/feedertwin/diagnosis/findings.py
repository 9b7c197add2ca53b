"""Conclusions in the operator's terms."""

import math
from dataclasses import dataclass

import numpy as np

from feedertwin.diagnosis.causes import METER, PRIOR, Cause
from feedertwin.diagnosis.search import Conclusion, Diagnosis
from feedertwin.estimation.priors import DECLARED
from feedertwin.estimation.telemetry import UNITS
from feedertwin.network.elements import Transformer


@dataclass(frozen=True, slots=True)
class Finding:
    """One cause of disagreement: bad_measurement, generation_mismatch, wrong_tap, wrong_status or unexplained.

    `subject` is a meter's id or an element, and `alternatives` are causes that the data cannot tell apart from it.
    `reported` is the reading, declared kW, tap or status, and `estimated` (± `sigma`) what it should have been.
    `statistic` is how much of J the cause explains, `threshold` how much it had to, and `cos_theta` the collinearity
    of the residuals with it. A reading that was impossible on its face, in a scan without diagnosis, has none of these.
    """

    kind: str
    subject: str
    alternatives: tuple[str, ...]
    message: str
    statistic: float | None = None
    threshold: float | None = None
    cos_theta: float | None = None
    reported: float | None = None
    estimated: float | None = None
    sigma: float | None = None


def findings(diagnosis: Diagnosis) -> tuple[Finding, ...]:
    solution, evidence = diagnosis.solution, diagnosis.evidence
    if evidence is None:
        return tuple(_impossible(diagnosis, row) for row in _screened(diagnosis))
    reported = [c for c in diagnosis.conclusions if c.cause.kind != PRIOR or _is_declared(diagnosis, c.cause.at)]
    found = [_finding(diagnosis, c) for c in sorted(reported, key=lambda c: -c.statistic)]
    if not evidence.fits:
        dof, limit = evidence.posterior.dof, evidence.prices.objective_limit(evidence.posterior.dof)
        message = f"the readings disagree (J = {solution.objective:.0f} for {dof} degrees of freedom)"
        message += ", and no single meter, generator, tap or switch explains it"
        found.append(
            Finding("unexplained", solution.tableau.network.feeder.name, (), message, solution.objective, limit)
        )
    return tuple(found)


def _screened(diagnosis: Diagnosis) -> list[int]:
    n = len(diagnosis.solution.tableau.plan.meters)
    return list(np.flatnonzero((diagnosis.read.used & ~diagnosis.solution.problem.used)[:n]).tolist())


def _is_declared(diagnosis: Diagnosis, group: int) -> bool:
    role = diagnosis.read.prior.role
    return group < role.shape[1] and DECLARED in role[:, group]


def _name(diagnosis: Diagnosis, cause: Cause) -> str:
    tableau = diagnosis.solution.tableau
    if cause.kind == METER and cause.at < len(tableau.plan.meters):
        return tableau.plan.meters[cause.at].id
    if cause.kind == METER:
        return tableau.network.devices[int(tableau.plan.device[cause.at])].id
    return tableau.parameters.name(cause.at) if cause.kind == PRIOR else tableau.network.branches[cause.at].id


def _amount(value: float, sigma: float | None = None) -> str:
    """With as many decimals as the sigma deserves."""
    if not sigma:
        return f"{value + 0.0:,.6g}"
    decimals = min(max(-math.floor(math.log10(sigma / 3)), 0), 6)
    return f"{round(value, decimals) + 0.0:,.{decimals}f} ± {sigma:,.{decimals}f}"


def _impossible(diagnosis: Diagnosis, row: int) -> Finding:
    plan = diagnosis.solution.tableau.plan
    meter, value = plan.meters[row], float(diagnosis.read.value[row] / plan.per_unit[row])
    message = f"{meter.id} reads {_amount(value)} {UNITS[meter.kind]}, which is impossible in this model"
    return Finding("bad_measurement", meter.id, (), message, reported=value)


def _finding(diagnosis: Diagnosis, conclusion: Conclusion) -> Finding:
    cause = conclusion.cause
    describe = _meter if cause.kind == METER else _generator if cause.kind == PRIOR else _setting
    kind, message, reported, estimated, sigma = describe(diagnosis, cause)
    subject = _name(diagnosis, cause)
    alternatives = tuple(dict.fromkeys(_name(diagnosis, other) for other in conclusion.alternatives))
    # Without the cause, the scan may have no solution at all.
    statistic = conclusion.statistic if math.isfinite(conclusion.statistic) else None
    cosine = (
        1.0 if statistic is None else math.sqrt(max(statistic, 0) / (abs(statistic) + diagnosis.solution.objective))
    )
    evidence = statistic, conclusion.price, cosine
    return Finding(kind, subject, alternatives, f"{subject} {message}", *evidence, reported, estimated, sigma)


_Description = tuple[str, str, float, float, float | None]


def _meter(diagnosis: Diagnosis, cause: Cause) -> _Description:
    assert diagnosis.evidence is not None
    plan, row = diagnosis.solution.tableau.plan, cause.at
    unit = float(plan.per_unit[row])
    value = float(diagnosis.read.value[row]) / unit
    expected = float(diagnosis.solution.expected[row]) / unit
    sigma = math.sqrt(diagnosis.evidence.posterior.reading_variance[row]) / abs(unit)
    if row >= len(plan.meters):
        message = f"should hold {_amount(value)} pu but is at {_amount(expected, sigma)} pu"
        return "generation_mismatch", message, value, expected, sigma
    name = UNITS[plan.meters[row].kind]
    message = f"reads {_amount(value)} {name} but should read {_amount(expected, sigma)} {name}"
    if abs(expected) > 10 * sigma > 0 and abs(value + expected) < 3 * sigma + 0.05 * abs(expected):
        message += "; it looks reversed"
    elif abs(expected) > 3 * sigma > 0 and 0.5 < value / expected / 1000 < 2:
        message += "; it looks a thousand times too large"
    return "bad_measurement", message, value, expected, sigma


def _generator(diagnosis: Diagnosis, cause: Cause) -> _Description:
    assert diagnosis.evidence is not None
    network = diagnosis.solution.tableau.network
    legs, kilo = network.legs.of(cause.at), network.base_va / 1e3
    declared = -complex(diagnosis.read.prior.mean[legs].sum()) * kilo
    output = -complex(diagnosis.solution.state.leg_power[legs].sum()) * kilo
    sigma_p, sigma_q = (diagnosis.evidence.posterior.device_sigma[:, cause.at] * kilo).tolist()
    claim = f"at {_amount(declared.real)} kW and {_amount(declared.imag)} kvar" if declared else "off"
    message = f"is declared {claim} but produces {_amount(output.real, sigma_p)} kW"
    message += f" and {_amount(output.imag, sigma_q)} kvar"
    if abs(output.real - declared.real) < 3 * sigma_p and abs(output.imag - declared.imag) < 3 * sigma_q:
        message += ", shared among its phases otherwise than declared"
    return "generation_mismatch", message, declared.real + 0.0, output.real, sigma_p


def _setting(diagnosis: Diagnosis, cause: Cause) -> _Description:
    network = diagnosis.solution.tableau.network
    branch = network.branches[cause.at]
    told = float(diagnosis.read.circuit.setting(cause.at))
    if isinstance(branch, Transformer):
        return "wrong_tap", f"is given tap {told:g} but is likely on tap {cause.value:g}", told, cause.value, None
    states = "open", "closed"
    return "wrong_status", f"is given as {states[int(told)]} but is {states[int(cause.value)]}", told, cause.value, None
