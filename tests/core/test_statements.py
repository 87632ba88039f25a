"""Each built-in contract's program pays what its definition says, on whole paths and in a walk."""

import numpy as np
import pytest

from pricing.jit import compile_kernels
from pricing.measures.integrands import Prices
from pricing.reduction.integrand import Tuning
from pricing.request import PriceRequest
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem
from tests.support import payoffs
from tests.support.requests import PLAIN, assets, basket, option, request

QUARTERS = [0.25, 0.5, 0.75, 1]
FLOATING = {"strike": None, "strike_type": "floating"}
BARRIER = option("barrier", knock="out", lower=85, rebate=3, monitoring=QUARTERS, upper=[{"until": 0.5, "level": 115}])
UNDERLYINGS = [
    (basket(0.3, 0.7), lambda spots: 0.3 * spots[0] + 0.7 * spots[1]),
    (basket(0, 1), lambda spots: spots[1]),
    ({"type": "min", "weights": [1.1, 1]}, lambda spots: np.minimum(1.1 * spots[0], spots[1])),
]


@pytest.mark.parametrize(("underlying", "level_of"), UNDERLYINGS)
@pytest.mark.parametrize(
    "contract",
    [
        option("european", "put"),
        option("binary", pays="asset"),
        option("binary", "put", cash=7),
        option("asian", past_fixings=[90], fixings=[-0.1, 0, 0.5, 1]),
        option("asian", fixings=QUARTERS, average="geometric") | FLOATING,
        option("lookback", "put", monitoring=QUARTERS, running_min=95),
        option("lookback", monitoring=[0.5]) | FLOATING,
        *(BARRIER | terms for terms in ({}, {"knock": "in"}, {"rebate_paid": "expiry"}, {"touched": True})),
        BARRIER | {"knock": "in", "touched": True},
    ],
)
def test_a_statement_pays_what_the_definition_does(contract, underlying, level_of):
    compile_kernels()
    model = assets(2, dividends=[{"time": 0.5, "amount": 2}])
    read = PriceRequest.read(request(contract | {"underlying": underlying}, model, **PLAIN))
    plan = Plan.of(Problem.of(read.contract, read.model, read.method), read.method)
    prices = Prices(plan.source(0), plan, Tuning())
    normals = prices.sampler.normals(0, 512)
    paths = prices.pricers[0].paths(prices.layout.draws(normals))
    times = [time for time in (0, *QUARTERS) if time in paths.marks]
    levels = {time: level_of(paths.spots[row]) for time, row in zip(times, paths.rows(times), strict=True)}
    checked = contract | {"monitoring": []} if contract.get("touched") else contract
    expected = payoffs.present_values(checked, levels, {time: np.exp(-0.05 * time) for time in times})
    assert prices.walks or plan.problem.is_certain or contract["type"] == "asian"
    assert plan.problem.reversible.payoff(paths) == pytest.approx(expected, abs=1e-9)
    assert read.contract.payoff(paths) == pytest.approx(expected, abs=1e-9)
    assert prices.evaluate(normals)[0] == pytest.approx(expected, abs=1e-9)
