"""A plan of meters on a feeder, as every planning study first needs it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feedertwin.errors import InputError
from feedertwin.estimation.plan import Plan, Readings
from feedertwin.estimation.priors import DECLARED, Prior, Priors
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, Scan
from feedertwin.network.network import Circuit, Network, Settings
from feedertwin.numerics.arrays import Bools, Floats, Ints, sum_by


@dataclass(frozen=True, eq=False)
class Metering:
    circuit: Circuit
    plan: Plan
    readings: Readings
    priors: Priors
    prior: Prior
    scan: Scan

    @classmethod
    def build(cls, priors: Priors, meters: Sequence[Meter] | Scan, settings: Settings | None) -> "Metering":
        """Of a scan, only the sigmas, the declared outputs, the taps and the statuses matter."""
        network = priors.network
        scan = meters if isinstance(meters, Scan) else _unread(network, tuple(meters))
        plan = Plan(network, scan.meters)
        readings = plan.read(scan)
        given = {element.lower(): value for element, value in (settings or {}).items()}
        circuit = network.circuit({**readings.settings, **given})
        return cls(circuit, plan, readings, priors, priors.prior(priors.nominal, plan, readings), scan)

    def with_meters(self, meters: Sequence[Meter]) -> "Metering":
        scan, blank = self.scan, np.zeros(len(meters))
        scan = Scan((*scan.meters, *meters), np.append(scan.values, blank), np.append(scan.sigmas, blank * np.nan))
        return self.build(self.priors, scan, self.circuit.settings)

    @property
    def read(self) -> Ints:
        """The rows of the plan that are readings."""
        return np.flatnonzero(self.readings.present[: len(self.plan.meters)])

    @property
    def network(self) -> Network:
        return self.circuit.network

    @property
    def rated(self) -> Bools:
        """By row: whether its sigma is given, and so does not depend on the reading."""
        binding, rated = self.plan.bind(self.scan.meters), np.zeros(len(self.plan), dtype=bool)
        rated[binding.rows], rated[self.plan.set_points] = self.scan.sigmas[binding.places] > 0, True
        return rated

    @property
    def fixed(self) -> Bools:
        """[2, legs]: the P and Q that are declared."""
        legs = self.network.legs
        return np.hstack([self.prior.role[:, legs.device] == DECLARED, np.zeros((2, len(legs.source)), dtype=bool)])

    @property
    def leg_sigma(self) -> Floats:
        """[2, legs]: the priors' sigmas of P and Q, and of a source's magnitude."""
        legs, leg, loading = self.network.legs, self.priors.parameters.leg, self.prior.loading
        loading = loading / np.append(np.ones(legs.n_device_legs), legs.power[legs.n_device_legs :])[leg]
        return np.sqrt([sum_by(leg, part**2, len(legs.head)) for part in (loading.real, loading.imag)])


def _unread(network: Network, meters: tuple[Meter, ...]) -> Scan:
    for meter in meters:
        if not isinstance(meter, Meter):
            raise InputError(f"the meters must be Meter objects or one Scan, not {type(meter).__name__}")
    Plan(network, ()).bind(tuple(meter for meter in meters if meter.kind in SETTING_KINDS))
    analog = [meter for meter in meters if meter.kind not in SETTING_KINDS]
    return Scan(analog, np.zeros(len(analog)))
