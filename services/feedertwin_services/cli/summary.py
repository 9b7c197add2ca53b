"""The few lines that say how a feeder stands."""

from collections import Counter
from typing import TYPE_CHECKING

from feedertwin.errors import printable

if TYPE_CHECKING:
    from feedertwin.monitoring.estimate import Estimate
    from feedertwin.monitoring.flow import PowerFlow


def print_state(result: "Estimate | PowerFlow") -> None:
    voltages, violations = result.voltages, result.violations
    phases = (voltages.phase == "a") | (voltages.phase == "b") | (voltages.phase == "c")
    live = (phases & voltages.energised).nonzero()[0]
    for name, pick in (("lowest", "argmin"), ("highest", "argmax")) if len(live) else ():
        at = live[getattr(voltages.v_pu[live], pick)()]
        spread = "" if voltages.sigma_pu is None else f" ± {voltages.sigma_pu[at]:.4f}"
        where = printable(f"{voltages.bus[at]}.{voltages.phase[at]}")
        print(f"  {name + ' voltage':<16} {voltages.v_pu[at]:.4f}{spread} pu at {where}")
    if getattr(result, "status", None) != "unobservable":
        print(f"  {'losses':<16} {result.losses_kw:,.1f} kW")
    if dead := int((phases & ~voltages.energised).sum()):
        print(f"  {'de-energised':<16} {dead:,} of {int(phases.sum()):,} phase nodes")
    likely = Counter(violations.kind[violations.probability > 0.5].tolist())
    print(f"  {'limits passed':<16} {', '.join(f'{n:,} {kind}' for kind, n in likely.items()) or 'none'}")
