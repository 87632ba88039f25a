"""A local volatility's step against a model with a formula: dS = σ (S + shift) dW, a lognormal that is displaced."""

import numpy as np
import pytest
from scipy.stats import norm

from pricing.market.surfaces import LocalGrid
from pricing.market.volatility_table import VolatilityTable
from pricing.models.step_tables import StepTables
from tests.support.requests import option, price

# The spots lie so close that the chords between them add far less to the price than the steps do.
SIGMA, SHIFT, SPOTS = 0.15, 100, np.geomspace(5, 600, 1_000)
SURFACE = {"type": "grid", "times": [0], "spots": SPOTS.tolist(), "values": [(SIGMA * (1 + SHIFT / SPOTS)).tolist()]}
MODEL = {"type": "local_vol", "spot": 100, "rate": 0, "surface": SURFACE}


def displaced_put(strike):
    upper = np.log((100 + SHIFT) / (strike + SHIFT)) / SIGMA + SIGMA / 2
    return (strike + SHIFT) * norm.cdf(SIGMA - upper) - (100 + SHIFT) * norm.cdf(-upper)


@pytest.mark.parametrize("strike", [80, 100])
def test_each_doubling_of_the_steps_cuts_the_bias_fourfold(strike):
    contract, method = option("european", "put", strike), {"paths": 1 << 21, "variance_reduction": []}
    results = [price(contract, MODEL, steps=steps, **method) for steps in (4, 8)]
    misses = np.array([result["estimate"] - displaced_put(strike) for result in results])
    assert max(result["standard_error"] for result in results) < 0.05 * abs(misses[-1])
    assert misses[:-1] / misses[1:] == pytest.approx(4, rel=0.2)
    assert abs(misses[-1]) < 1e-3 * displaced_put(100)


@pytest.mark.long
def test_steps_of_many_lengths_share_a_bounded_number_of_tables():
    surface = VolatilityTable.of_grid(LocalGrid.model_validate(SURFACE))
    times = np.cumsum([0, *np.random.default_rng(0).uniform(1, 4, 5_000) / 2_500])
    many, few = StepTables(surface, times, True), StepTables(surface, times[:100], True)
    assert len(many.pairs) < 40 < len(few.pairs)
    rounded, exact = (tables.pairs[tables.numbers[:99, 0], 1_000:3_000:2] for tables in (many, few))
    assert rounded == pytest.approx(exact, rel=1e-4)
