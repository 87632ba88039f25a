"""A quick part of the coverage study. With 95% coverage, the least share allowed is three standard deviations away."""

import numpy as np
import pytest

from tests.support import coverage as study


@pytest.mark.parametrize(
    "sampling", [pytest.param(own, marks=[pytest.mark.long] * (own != "auto")) for own in study.SAMPLINGS]
)
def test_intervals_hold_when_runs_stop_at_a_tolerance(sampling):
    tolerance = 1e-3 if sampling == "auto" else 1e-2
    cases = study.families().values()
    held, widths = np.array([study.coverage(*case, 40, sampling=sampling, rel_tolerance=tolerance) for case in cases]).T
    assert held.mean() >= 0.925
    assert held.min() >= 0.8
    assert widths.max() <= 1.01 * tolerance


@pytest.mark.parametrize("name", ["heston", "the same by qe", "cev", "euler, 4 steps", "multilevel euler", "american"])
@pytest.mark.long
def test_intervals_hold_the_true_price_despite_bias(name):
    held, width = study.coverage(*study.biased()[name], 50)
    assert held >= 0.86
    assert width < 0.025


@pytest.mark.long
def test_greeks_errors_hold():
    cases = study.with_greeks()
    held = [list(study.greek_coverage(*cases[name], 50).values()) for name in ("european", "binary", "barrier")]
    assert 0.91 <= np.mean(held) < 1
