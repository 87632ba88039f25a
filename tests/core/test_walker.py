"""A walk gives what whole paths give, on the same random numbers, and makes those numbers with the right law."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from pricing.engine import with_fits
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.measures.integrands import Prices
from pricing.models.grid import Grid
from pricing.reduction.integrand import Tuning
from pricing.reduction.smoothing import correction_widths, widths_for_corrections
from pricing.request import Method, PriceRequest
from pricing.simulation.noise import Noise
from pricing.simulation.skeleton import Skeleton
from pricing.simulation.walker import walked_totals
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem
from tests.support import notes
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MERTON,
    REGIMES,
    assert_close,
    assets,
    formula,
    option,
    price,
    request,
    script,
)

DIVIDENDS = {"dividends": [{"time": time, "amount": 1.5} for time in (0.13, 0.25, 1)]}
QUANTO = {"quanto": {"rate": 0.01, "fx_volatility": 0.2, "correlation": -0.4}}
ON_GRID = {"type": "local_vol", "spot": 100, "rate": 0.02}
ON_GRID["surface"] = {
    "type": "grid",
    "times": [0, 1],
    "spots": [50, 100, 200],
    "values": [[0.5, 0.3, 0.2], [0.4, 0.25, 0.2]],
}


def basket_of(*models):
    return assets(len(models)) | {"assets": [{k: v for k, v in model.items() if k != "rate"} for model in models]}


def plan_of(contract, model, **method):
    compile_kernels()
    read = with_fits(PriceRequest.read(request(contract, model, **method)), Run())
    return Plan.of(Problem.of(read.contract, read.model, read.method), read.method)


def prices_on(plan, is_correction=False, widths=None):
    plan = plan.refined(int(is_correction))
    return Prices(plan.source(0), plan, Tuning(widths=widths), is_correction)


@pytest.mark.parametrize("is_correction", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        BLACK_SCHOLES | DIVIDENDS,
        MERTON | DIVIDENDS,
        HESTON | QUANTO,
        REGIMES,
        CEV | DIVIDENDS,
        ON_GRID | DIVIDENDS | QUANTO,
        basket_of(MERTON, ON_GRID | DIVIDENDS, HESTON, MERTON),
        assets(8),
    ],
)
def test_a_walk_pays_what_whole_paths_do(model, is_correction):
    note = notes.phoenix(len(model.get("assets", [0])), years=1)
    prices = prices_on(replace(plan_of(note, model), allows_single=False), is_correction)
    normals = prices.sampler.normals(0, 320)
    walked, (fine, coarse) = prices.evaluate(normals.copy()), prices.on_grids(normals)
    assert prices.walks and prices.plan.skeleton.needs_filling
    assert walked == pytest.approx(np.vstack([fine - coarse, fine, coarse]) if is_correction else fine, abs=1e-8)
    assert fine.std() > 1


def test_a_path_is_the_same_whatever_runs_beside_it():
    prices = prices_on(replace(plan_of(notes.phoenix(years=2), notes.indices()), allows_single=False))
    assert prices.samples(128, 64)[0] == pytest.approx(prices.samples(0, 1_024)[0, 128:192], rel=1e-12)


def test_stopped_paths_are_dropped(monkeypatch):
    prices, widths, take_steps = prices_on(plan_of(notes.phoenix(1, 3), BLACK_SCHOLES)), [], Noise.take_steps
    monkeypatch.setattr(Noise, "take_steps", lambda *given: widths.append(given[2].size) or take_steps(*given))
    prices.samples(0, 4_096)
    # The first call is after half a year, when the spot is above 100 with the chance N(0.03 √0.5 / 0.2) = 54.2%.
    assert widths[:2] == [4_096, 4_096]
    assert widths[2] == pytest.approx(4_096 * 0.458, rel=0.02)
    assert widths == sorted(widths, reverse=True)


def test_memory_does_not_grow_with_the_dates():
    held = [prices_on(plan_of(notes.phoenix(3, 5, watches), assets(3))).numbers_a_path for watches in (252, 2_520)]
    assert max(held) <= 100


def filled(single, keys, cuts=()):
    """Over a span of uneven steps, one of a single step, and a last of even ones."""
    skeleton = Skeleton(Grid(np.array([0, 0.1, 1, 1.5, 2]), np.array([2, 3, 1, 4])), np.array([0, 5, 6, 10]))
    known = np.random.default_rng(1).standard_normal((3, 2, keys.size)) * np.sign(keys)
    noise, ends = Noise(skeleton, known.copy(), keys, np.zeros((0, keys.size))), [0, *cuts, 10]
    pieces = [noise.take_steps(slice(*pair), np.arange(keys.size), single) for pair in pairwise(ends)]
    return skeleton, known, np.concatenate(pieces)


@pytest.mark.long
@pytest.mark.parametrize("single", [False, True])
def test_filled_steps_are_independent_normals_that_add_up_to_their_span(single):
    compile_kernels()
    keys = np.random.default_rng(0).standard_normal(400_000)
    skeleton, known, steps = filled(single, keys)
    moves = np.add.reduceat(steps * np.sqrt(skeleton.grid.lengths)[:, None, None], skeleton.rows[:-1])
    assert abs(moves - known * np.sqrt(skeleton.lengths)[:, None, None]).max() < (1e-5 if single else 1e-13)
    rows = steps.reshape(20, -1).astype(float)
    # A mean of so many products has a deviation of 0.0016, and of 0.0022 for squares.
    assert abs(rows @ rows.T / keys.size - np.eye(20)).max() < 0.008
    assert abs(np.corrcoef(rows**2) - np.eye(20)).max() < 0.008
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.001
    assert np.count_nonzero(abs(rows) > 4) == pytest.approx(rows.size * 2 * stats.norm.sf(4), abs=90)
    assert np.array_equal(filled(single, keys, cuts=(1, 3, 6, 7))[2], steps)
    assert np.array_equal(filled(single, -keys)[2], -steps)


@pytest.mark.parametrize("model", [notes.indices(1), BLACK_SCHOLES])
@pytest.mark.parametrize("paid", ["max(spot - 100, 0)", "max(60 - spot, 0)", "total"])
def test_float32_moves_a_price_by_far_less_than_the_tightest_tolerance_that_allows_it(model, paid):
    contract = notes.variance_swap(years=2)
    contract["events"][1]["do"] = f"pay({paid})"
    plan = plan_of(contract, model, rel_tolerance=1e-4)
    single, double = (prices_on(own).samples(0, 8_192)[0] for own in (plan, replace(plan, allows_single=False)))
    assert plan.is_single and not plan_of(contract, model, rel_tolerance=9e-5).is_single
    shifts = single - double
    assert 0 < abs(shifts.mean()) + 3 * shifts.std() / 8_192**0.5 < 1e-6 * double.mean()


@pytest.mark.parametrize("spot", [60, 0.07, 5751.13])
def test_a_spot_that_stays_exactly_on_a_level_is_seen_there(spot):
    still = BLACK_SCHOLES | {"spot": spot, "volatility": 0, "dividend_yield": 0.05}
    days = script(f"pay((spots[0] == {spot}) + 1e-9 * spots[1])", {"count": 200})
    plan = plan_of(days, basket_of(still, BLACK_SCHOLES))
    assert plan.is_single
    assert prices_on(plan).samples(0, 64) == pytest.approx(np.exp(-0.05 * np.arange(1, 201) / 200).sum(), abs=1e-3)


def test_a_blurred_correction_has_the_same_mean_and_far_less_noise():
    plan = plan_of(notes.phoenix(1, 1, 12), ON_GRID, scheme="euler")
    plain, blurred = (
        prices_on(plan, True, widths).samples(0, 1 << 18)[0]
        for widths in (None, correction_widths(*plan.problem.walked_programs, plan.problem.model))
    )
    error = (plain - blurred).std() / 2**9
    assert abs(plain.mean() - blurred.mean()) < 4 * error < 0.5 * abs(plain.mean())
    assert blurred.var() < 0.7 * plain.var()


def test_a_daily_note_measures_its_step_bias_on_one_finer_grid():
    diagnostics = price(notes.phoenix(years=2), notes.indices())["diagnostics"]
    base = plan_of(notes.phoenix(years=2), notes.indices()).steps
    assert (diagnostics["stopped_by"], diagnostics["steps"]) == ("tolerance", 2 * base)


@pytest.mark.parametrize(("low", "high", "is_blurred"), [(80, 120, True), (99.95, 100.05, False)])
def test_a_range_that_is_narrower_than_the_blur_is_not_blurred(low, high, is_blurred):
    accrual = script(f"pay(1 if {low} < spot < {high} else 0)", {"count": 252})
    [widths] = widths_for_corrections(plan_of(accrual, ON_GRID), [(Method(), 100.0)], Run())
    assert (widths is not None) == is_blurred


def test_regimes_switch_afresh_after_each_dividend():
    model = REGIMES | {"volatilities": [0.1, 0.5], "switch_rates": [[0, 1], [1, 0]]}
    tiny = {"dividends": [{"time": time, "amount": 1e-6} for time in (0.25, 0.5, 0.75)]}
    result = price(script("pay(max(spot - 100, 0))"), model | tiny, variance_reduction=[], abs_tolerance=0.03)
    assert_close(result, formula(option("european"), model), sharp=0.03)


@pytest.mark.parametrize("volatility", [0.001, 0.02])
def test_float32_makes_no_ties_between_one_days_spot_and_the_next(volatility):
    rises = script("", events=[{"dates": {"count": 252}, "do": "pay(spot > last)\nlast = spot"}], state={"last": 100})
    plan = plan_of(rises, BLACK_SCHOLES | {"volatility": volatility}, rel_tolerance=1e-4)
    chosen, double = (prices_on(own).samples(0, 8_192)[0] for own in (plan, replace(plan, allows_single=False)))
    assert plan.is_single == (volatility > 0.016)
    assert abs(chosen - double).mean() < 1e-5 * double.mean()


def test_each_path_may_have_discounts_of_its_own():
    events = [
        {"dates": {"count": 200}, "do": "low = min(low, spot)"},
        {"dates": [1], "do": "if spot > 100:\n    pay(100)\n    stop()", "paid_after": 2},
        {"dates": [4], "do": "pay(50)"},
    ]
    # Without mean reversion the rate is Ho and Lee's (1986). Its noise W drives a future too, which earns no rate.
    rates = {"type": "hull_white", "mean_reversion": 0, "volatility": (sigma := 0.05), "correlation": 1}
    future = BLACK_SCHOLES | {"is_future": True, "spot": 100 * np.exp(0.05), "rate_model": rates}
    prices = prices_on(plan_of(script("", expiry=4, events=events, state={"low": 100}), future))
    noise = prices.layout.noise(prices.sampler.normals(0, 1 << 16))
    [[values]] = walked_totals(prices.walkers(), noise, lambda draws: [draws], False)
    # Under the measure of the bond that is paid at T, W(1) has the mean -σ (T - 1/2), and the spot is above 100 if
    # W(1) > -0.15. Today's curve alone would give 66.19.
    called, kept = stats.norm.cdf(0.15 - 2.5 * sigma), stats.norm.sf(0.15 - 3.5 * sigma)
    assert values.mean() == pytest.approx(100 * np.exp(-0.15) * called + 50 * np.exp(-0.2) * kept, abs=0.02)


def test_a_walk_works_out_only_the_spots_that_a_date_reads():
    events = [{"dates": [0.25, 0.5], "do": "pay(spots[1])"}, {"dates": [1], "do": "pay(spots[0] + spots[2])"}]
    [walker] = prices_on(plan_of(script("", events=events), assets(3))).walkers()
    [stretch] = walker.stretches
    assert stretch.is_observed.astype(int).tolist() == [[0, 0, 0], [0, 1, 0], [0, 1, 0], [1, 0, 1]]
