"""The estimator on every element and connection that the import is tested on."""

import numpy as np
import pytest

from feedertwin import Estimator
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.telemetry import Simulator
from judge import BASES, TRUNK, imported
from opendss.test_elements import CASES


@pytest.mark.parametrize("case", CASES)
def test_it_converges_within_its_sigmas_and_raises_no_alarm(case, tmp_path):
    model = imported(f"{TRUNK}{CASES[case]}\n{BASES}", tmp_path)
    simulator = Simulator(model, meter_plan(model, smart_share=0.5), seed=0)
    estimator = Estimator(model, false_alarm_rate=1e-4)
    for _ in range(4):
        scan, truth = simulator.draw()
        estimate = estimator.estimate(scan)
        assert (estimate.status, estimate.findings) == ("converged", ())
        voltages, branches = estimate.voltages, estimate.branches
        assert (np.abs(voltages.v_pu - truth.voltages().v_pu) <= 5 * voltages.sigma_pu + 1e-4).all()
        assert (np.abs(branches.p_kw - truth.branches().p_kw) <= 5 * branches.sigma_p_kw + 1).all()
        assert np.isfinite([*estimate.generation.sigma_p_kw, *estimate.violations.probability]).all()
