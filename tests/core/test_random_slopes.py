"""The reverse pass on random scripts, against likelihood ratios, which need nothing of a script but its values."""

import random
from functools import cache

import numpy as np
import pytest
from scipy.stats import norm, qmc

import pricing
from pricing.paths import Paths, Spots
from pricing.request import PriceRequest
from tests.support import one_path

DATES, SPOTS, RATE, VOLATILITY, PATHS = [0.25, 0.5, 0.6, 0.75, 1], [1.02, 0.97, 1.1], 0.05, 0.3, 2**16
ASSETS = [{"spot": spot, "volatility": VOLATILITY, "dividend_yield": 0} for spot in SPOTS]
MODEL = {"type": "multi_asset", "rate": RATE, "correlation": 0, "assets": ASSETS}


@cache
def paths_and_scores():
    """The scores are those of the yields."""
    lengths, nothing = np.diff([0, *DATES])[:, None, None], np.zeros(0)
    motions = np.cumsum(lengths**0.5 * norm.ppf(qmc.Sobol(15, seed=1).random(PATHS)).T.reshape(5, 3, PATHS), axis=0)
    moves = (RATE - VOLATILITY**2 / 2) * np.cumsum(lengths, axis=0) + VOLATILITY * motions
    logs = np.log(SPOTS)[:, None] + np.concatenate([0 * moves[:1], moves])
    paths = Paths(
        np.array([0.0, *DATES]), Spots(logs), nothing, np.zeros((1, 1)), nothing, nothing, lambda times: -RATE * times
    )
    return paths, -motions[-1] / VOLATILITY


def misses(seed):
    """In standard errors. There are none for a script that is refused, bumped or all but constant."""
    paths, scores = paths_and_scores()
    body = {"contract": one_path.RandomScript(random.Random(seed)).contract(DATES), "model": MODEL}
    pointers = [f"/model/assets/{asset}/dividend_yield" for asset in range(3)]
    try:
        values = PriceRequest.read(body).contract.payoff(paths)
        if not abs(values).max() < 300 * values.std():
            return []
        # Control variates would lean on the same scores, and so hide a fault.
        found = pricing.price(body | {"sensitivities": pointers, "method": {"paths": PATHS, "variance_reduction": []}})
    except pricing.RequestError:
        return []
    ratios = (values - values.mean()) * scores
    pairs = zip(found["sensitivities"], ratios.mean(axis=1), ratios.std(axis=1) / PATHS**0.5, strict=True)
    return [
        abs(own["estimate"] - mean) / np.hypot(own["standard_error"], error)
        for own, mean, error in pairs
        if own["method"] == "adjoint"
    ]


@pytest.mark.parametrize("seeds", [range(200, 300), pytest.param(range(300, 1_500), marks=pytest.mark.long)])
def test_slopes_agree_with_likelihood_ratios(seeds):
    found = {seed: own for seed in seeds if (own := misses(seed))}
    assert len(found) >= 0.08 * len(seeds)
    assert not {seed: own for seed, own in found.items() if max(own) > 4}
