import math

import numpy as np
import pytest
from scipy import stats

import pricing
from pricing.models.black_scholes import BlackScholes
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.models.simulator import Simulator
from pricing.sampling.sampler import Sampler
from tests.support import oracle
from tests.support.requests import (
    BLACK_SCHOLES,
    CEV,
    HESTON,
    JUMPS,
    MERTON,
    PLAIN,
    REGIMES,
    assert_close,
    formula,
    option,
    price,
    request,
    warning_codes,
)

CALL = option("european")


def fitted_order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1.0)])
def test_strong_order(scheme, order):
    model, errors, counts = BlackScholes(**BLACK_SCHOLES), [], [8, 16, 32, 64]
    for steps in counts:
        normals = Sampler("pseudo", 0, 0, steps).normals(0, 16_384)
        paths = Simulator(model, Grid.through(np.array([0.0, 1.0]), steps), scheme)(
            Draws(normals[:, None], normals[:0])
        )
        errors.append(
            np.mean(abs(paths.spots[-1, 0] - 100 * np.exp(0.03 + 0.2 * normals.sum(axis=0) / math.sqrt(steps))))
        )
    assert fitted_order(counts, errors) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_weak_order_and_its_reported_bias(scheme):
    model, counts = BLACK_SCHOLES | {"rate": 0.2}, [4, 8, 16, 32]
    results = [price(CALL, model, scheme=scheme, steps=steps, paths=262_144) for steps in counts]
    errors = np.array([result["estimate"] for result in results]) - formula(CALL, model)
    assert fitted_order(counts, errors) == pytest.approx(1.0, abs=0.1)
    assert results[-1]["standard_error"] < 0.05 * abs(errors[-1])
    assert [result["diagnostics"]["bias_estimate"] for result in results] == pytest.approx(errors, rel=0.15)


@pytest.mark.parametrize(
    "changes", [{}, {"xi": 1.2, "rho": -0.9, "kappa": 0.5}, {"rho": 0.6}, {"kappa": 20, "v0": 0.2}, {"rho": -0.999}]
)
@pytest.mark.parametrize("scheme", ["exact", "qe", "euler"])
def test_heston(changes, scheme):
    model = HESTON | changes
    expected = oracle.heston(CALL, model)
    assert_close(price(CALL, model, scheme=scheme, rel_tolerance=5e-3), expected, sharp=5.1e-3 * expected)
    assert formula(CALL, model) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("v0", [0, 1e-4, 0.04, 2])
@pytest.mark.parametrize(("theta", "xi"), [(0.002, 1.5), (0.04, 0.7), (0.04, 0.2), (0.2, 0.01)])
def test_the_exact_variance_has_the_non_central_chi_squared_law(theta, xi, v0):
    model, length, z = Heston(**HESTON | {"v0": v0, "theta": theta, "xi": xi}), 0.1, np.linspace(-7, 7, 20_001)
    draws = Draws(np.stack([z, 0 * z])[None], np.zeros((0, z.size)))
    drawn = Simulator(model, Grid.through(np.array([0, length]), 1), "exact")(draws).states[0]
    decay, weights = math.exp(-model.kappa * length), stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    unit = xi**2 * (1 - decay) / (4 * model.kappa)
    law = stats.ncx2(4 * model.kappa * theta / xi**2, max(v0 * decay / unit, 1e-12), scale=unit)
    size = math.hypot(law.std(), unit)
    assert abs(weights @ drawn - law.mean()) < 2e-7 * size
    assert abs(weights @ (drawn - law.mean()) ** 2 - law.var()) < 1e-3 * size**2
    # The Laplace transform, in closed form, looks at the low variances that the moments hardly see.
    x, (freedom, centrality) = unit / (law.mean() + unit), law.args
    transform = (1 + 2 * x) ** (-freedom / 2) * math.exp(-centrality * x / (1 + 2 * x))
    assert weights @ np.exp(-x * drawn / unit) == pytest.approx(transform, rel=1e-4)


@pytest.mark.parametrize("kappa", [0, 2])
def test_heston_without_volatility_of_variance(kappa):
    variance = 0.04 + 0.05 * (-math.expm1(-kappa) / kappa if kappa else 1)
    model, expected = (
        HESTON | {"xi": 0, "v0": 0.09, "kappa": kappa},
        formula(CALL, BLACK_SCHOLES | {"volatility": variance**0.5}),
    )
    assert_close(price(CALL, model), expected)
    assert formula(CALL, model) == pytest.approx(expected, abs=1e-6)


def test_bates_with_a_still_variance_is_merton():
    bates = HESTON | {"xi": 0, "v0": 0.0225, "theta": 0.0225, "jumps": JUMPS}
    assert formula(CALL, bates) == pytest.approx(formula(CALL, MERTON), abs=1e-6)
    assert_close(price(CALL, bates), formula(CALL, MERTON))


@pytest.mark.parametrize("intensity", [0, 1e-3, 1, 1_000])
@pytest.mark.parametrize("steps", [None, 7])
def test_merton_from_no_jumps_to_a_thousand(intensity, steps):
    size = min(0.3, 0.2 / math.sqrt(intensity or 1))
    model = MERTON | {"jumps": [{"intensity": intensity, "log_mean": -size, "log_std": size}]}
    assert_close(price(CALL, model, steps=steps), formula(CALL, model))


def test_regimes_that_never_switch_are_a_mixture():
    parts = [formula(CALL, BLACK_SCHOLES | {"rate": 0.03, "volatility": volatility}) for volatility in (0.12, 0.35)]
    model = REGIMES | {"switch_rates": [[0, 0], [0, 0]], "start": [0.7, 0.3]}
    assert formula(CALL, model) == pytest.approx(0.7 * parts[0] + 0.3 * parts[1], abs=1e-8)
    assert_close(price(CALL, model), 0.7 * parts[0] + 0.3 * parts[1])


def test_three_quickly_switching_regimes():
    model = REGIMES | {
        "volatilities": [0.1, 0.2, 0.5],
        "switch_rates": [[0, 9, 3], [5, 0, 5], [20, 1, 0]],
        "start": [0.2, 0.3, 0.5],
    }
    assert_close(price(CALL, model), formula(CALL, model))


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(
    ("surface", "tolerance"), [({"sigma": 8, "beta": 0.5}, 0.1), ({"sigma": 3e7, "beta": -3}, 0.3)]
)
def test_cev_with_absorption(scheme, surface, tolerance):
    model, put = CEV | {"surface": {"type": "cev", **surface}}, option("european", "put", expiry=2)
    assert_close(price(put, model, scheme=scheme, abs_tolerance=tolerance), oracle.cev(put, model), sharp=tolerance)


@pytest.mark.parametrize("beta", [-5, -1, 0, 0.5, 0.9])
@pytest.mark.parametrize("deviation", [0.01, 0.3, 1.2])
def test_a_cev_step_keeps_two_moments(beta, deviation):
    model = LocalVol(type="local_vol", spot=1, rate=0, surface={"type": "cev", "sigma": deviation, "beta": beta})
    z = np.linspace(-10, 10, 400_001)
    draws = Draws(z[None, None], np.zeros((0, z.size)))
    spots = Simulator(model, Grid.through(np.array([0.0, 1.0]), 1), "milstein")(draws).final_spots[0]
    weights, power = stats.norm.pdf(z) * (z[1] - z[0]), 1 / (1 - beta)
    assert weights @ spots == pytest.approx(1, abs=3e-5 * deviation**2)
    # With the spot as numeraire, (power / deviation) × spot^(1 / power) is a Bessel process of dimension 2 + power.
    growth = (weights @ spots ** (1 + 2 / power) - 1) * (power / deviation) ** 2
    assert growth == pytest.approx(2 + power, rel=1e-4)


def test_a_local_grid_that_tabulates_cev():
    spots = np.geomspace(5, 600, 200)
    surface = {"type": "grid", "times": [0], "spots": spots.tolist(), "values": [(3 / np.sqrt(spots)).tolist()]}
    assert_close(price(CALL, CEV | {"surface": surface}), oracle.cev(CALL, CEV), precision=1e-3)


def test_curves_have_flat_forwards_beyond_their_ends():
    curves = {"rate": {"times": [1, 2], "values": [0.02, 0.03]}, "volatility": {"times": [1, 2], "values": [0.3, 0.25]}}
    flat = {"rate": 0.1 / 3, "volatility": math.sqrt(0.16 / 3)}
    contract = option("european", expiry=3)
    assert_close(price(contract, BLACK_SCHOLES | curves), formula(contract, BLACK_SCHOLES | flat))


def test_a_dividend_floors_the_spot_at_zero():
    model = BLACK_SCHOLES | {"dividends": [{"time": 0.5, "amount": 1e4}]}
    assert price(option("european", "put"), model, paths=100, **PLAIN)["estimate"] == pytest.approx(
        100 * math.exp(-0.05)
    )


def test_a_dividend_can_knock_out():
    model = BLACK_SCHOLES | {"volatility": 0, "dividends": [{"time": 0.5, "amount": 10}]}
    result = price(option("barrier", strike=50, knock="out", lower=93, rebate=1), model)
    assert result["estimate"] == pytest.approx(math.exp(-0.025))


@pytest.mark.parametrize(
    ("day_count", "years"),
    [("act/365f", 427 / 365), ("act/360", 427 / 360), ("act/act", 335 / 365 + 92 / 366), ("30/360", 422 / 360)],
)
def test_day_counts(day_count, years):
    dated = request(option("european", expiry="2028-04-02"), type="analytic") | {
        "valuation_date": "2027-01-31",
        "day_count": day_count,
    }
    assert pricing.price(dated)["estimate"] == pytest.approx(formula(option("european", expiry=years)), abs=1e-9)


def test_dates_before_today_are_accounted_for():
    def dated(contract, model=BLACK_SCHOLES):
        return pricing.price(request(contract, model) | {"valuation_date": "2027-01-01"})

    past = dated(CALL, BLACK_SCHOLES | {"dividends": [{"time": "2026-12-01", "amount": 5}]})
    assert (warning_codes(past), past["estimate"]) == (["past_dividend"], price(CALL)["estimate"])
    seasoned = dated(option("asian", fixings=["2026-12-01", "2028-01-01"], past_fixings=[100]))
    assert_close(seasoned, 10.450583572 / 2)
    assert warning_codes(dated(option("bermudan", exercise_dates=["2026-12-01"]))) == ["past_dates"]


def test_a_short_burst_of_local_volatility_is_not_stepped_over():
    times, levels = [0, 0.5, 0.501, 0.504, 0.505, 1], [0.2, 0.2, 1.5, 1.5, 0.2, 0.2]
    surface = {"type": "grid", "times": times, "spots": [50, 150], "values": [[level] * 2 for level in levels]}
    variance = 0.995 * 0.04 + 0.003 * 2.25 + 0.002 * (0.04 + 0.3 + 2.25) / 3
    assert_close(
        price(CALL, CEV | {"rate": 0.05, "surface": surface}),
        formula(CALL, BLACK_SCHOLES | {"volatility": variance**0.5}),
    )


def test_a_spot_that_is_absorbed_hits_a_barrier_at_zero():
    # With beta 0 the spot is a Brownian motion, absorbed with twice the chance of ending below 0.
    model, put = CEV | {"surface": {"type": "cev", "sigma": 40, "beta": 0}}, option("european", "put", expiry=5)
    expected = oracle.cev(put, model) - 100 * math.erfc(100 / (40 * math.sqrt(10)))
    assert_close(
        price(put | {"type": "barrier", "knock": "out", "lower": 0}, model, abs_tolerance=0.3), expected, sharp=0.3
    )
