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
from tests.support.requests import warning_codes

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


# Every part of the state then reaches the price, so that no instruction before goes unjudged.
LAST_EVENT = {"dates": [1], "do": "pay(normal_cdf(a / 4) + normal_cdf(b / 4) + sum(normal_cdf(xs / 4)) + flag + n / 4)"}


def misses(seed):
    """Each slope's method, and its miss in standard errors. A script that is all but constant has none to judge."""
    paths, scores = paths_and_scores()
    contract = one_path.RandomScript(random.Random(seed), may_fail=False).contract(DATES)
    body = {"contract": contract | {"events": [*contract["events"], LAST_EVENT]}, "model": MODEL}
    values = PriceRequest.read(body).contract.payoff(paths)
    if not abs(values).max() < 300 * values.std():
        return []
    pointers = [f"/model/assets/{asset}/dividend_yield" for asset in range(3)]
    # Control variates would lean on the same scores, and so hide a fault.
    result = pricing.price(body | {"sensitivities": pointers, "method": {"paths": PATHS, "variance_reduction": []}})
    if "no_variation" in warning_codes(result):
        return []
    ratios = (values - values.mean()) * scores
    errors = ratios.std(axis=1) / PATHS**0.5
    # A wide error would pass whatever the slope is.
    assert max(slope["standard_error"] for slope in result["sensitivities"]) < 10 * errors.max(), seed
    rows = zip(result["sensitivities"], ratios.mean(axis=1), errors, strict=True)
    return [
        (slope["method"], abs(slope["estimate"] - mean) / np.hypot(slope["standard_error"], error))
        for slope, mean, error in rows
    ]


@pytest.mark.parametrize("seeds", [range(200, 230), pytest.param(range(230, 530), marks=pytest.mark.long)])
def test_slopes_agree_with_likelihood_ratios(seeds):
    judged = {seed: figures for seed in seeds if (figures := misses(seed))}
    assert len(judged) >= 0.8 * len(seeds)
    assert sum(figures[0][0] == "adjoint" for figures in judged.values()) >= 0.4 * len(seeds)
    assert not {seed: figures for seed, figures in judged.items() if max(miss for _, miss in figures) > 4}
