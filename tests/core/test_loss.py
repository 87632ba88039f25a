"""The worked examples follow Klugman, Panjer and Willmot's Loss Models and the Society of Actuaries' exams."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pricing
from pricing.estimation.run import Run
from pricing.loss.window import Window
from service.work import answer
from tests.support.requests import assert_close, warning_codes

BINOMIAL = {"type": "binomial", "trials": 4, "probability": 0.6}
MIXED = {"type": "piecewise_cdf", "values": [0, 1, 1, 2], "probabilities": [0, 0.5, 0.75, 1]}
LIFETIME = {"type": "uniform", "low": 0, "high": {"type": "beta", "a": 2, "b": 1, "scale": 80}}
TERM_INSURANCE = {
    "type": "table",
    "values": [1000 / 1.06, 1100 / 1.06, 1100 / 1.06**2, 1200 / 1.06**2, 0],
    "probabilities": [0.1, 0.1, 0.1, 0.5, 0.2],
}
PARETO = {"type": "pareto", "shape": 3, "scale": 1000}
EXPONENTIAL = {"type": "exponential", "mean": 10}


def loss(severity, **terms):
    return json.loads(answer("loss", {"severity": severity, **terms}, Run()))


@pytest.mark.parametrize(
    ("severity", "uniforms", "expected"),
    [
        *((BINOMIAL, [u], value) for u, value in ((0.3, 2), (0.6875, 3), (0.95, 4))),
        *((MIXED, [u], value) for u, value in ((0.3, 0.6), (0.6, 1), (0.9, 1.6))),
        (LIFETIME, [0.4, 0.7], 35.4175),
        (TERM_INSURANCE, [0.35], 978.996),
        ({"type": "piecewise_cdf", "values": [0, 1, 5, 6], "probabilities": [0, 0.5, 0.5, 1]}, [0.5], 1),
    ],
)
def test_one_draw(severity, uniforms, expected):
    assert loss(severity, uniforms=uniforms)["estimate"] == pytest.approx(expected, rel=1e-5)


def test_four_months_of_snow():
    found = loss(
        {"type": "normal", "mean": 15_000, "std": 2_000},
        frequency=4,
        deductible=10_000,
        uniforms=[0.5398, 0.1151, 0.0013, 0.7881],
    )
    assert found["estimate"] == pytest.approx(14_400, abs=1)


def test_pareto():
    found = loss(PARETO, cdf=[1000], quantiles=[0.25], method={"rel_tolerance": 3e-3})
    [chance], [quartile] = found["cdf"], found["quantiles"]
    assert_close(found, 500, sharp=1.51)
    assert_close(quartile, 100.6424, sharp=0.303)
    assert abs(chance["estimate"] - 0.875) < 4 * chance["standard_error"] < 0.003
    assert abs(quartile["tail_mean"] - (100.6424 + 1100.6424 / 2)) < 4 * quartile["tail_mean_standard_error"] < 4.1


@pytest.mark.parametrize(
    ("frequency", "mean"),
    [
        (20, 20),
        ({"type": "poisson", "mean": 12}, 12),
        ({"type": "poisson", "mean": {"type": "gamma", "shape": 2, "scale": 1.5}}, 3),
        ({"type": "negative_binomial", "successes": 2, "probability": 0.4}, 3),
    ],
)
def test_claim_counts_with_a_deductible_and_a_limit(frequency, mean):
    found = loss(EXPONENTIAL, frequency=frequency, deductible=5, limit=20, method={"rel_tolerance": 4e-3})
    expected = mean * 10 * math.exp(-0.5) * -math.expm1(-2)
    assert_close(found, expected, sharp=4.1e-3 * expected)


def test_quantile_intervals_hold():
    expected = stats.lognorm.ppf(0.95, 1)
    runs = [
        loss(
            {"type": "lognormal", "log_mean": 0, "log_std": 1},
            quantiles=[0.95],
            method={"sampling": "pseudo", "rel_tolerance": 0.04, "seed": seed},
        )
        for seed in range(200)
    ]
    ends = np.array([[run["quantiles"][0]["confidence_interval"][end] for end in ("lower", "upper")] for run in runs])
    assert np.mean((ends[:, 0] <= expected) & (expected <= ends[:, 1])) >= 0.91
    assert np.diff(ends).max() < 0.09 * expected


@given(st.floats(0.001, 0.999), st.sampled_from([0, 1, 12]))
def test_a_narrowed_window_gives_the_whole_samples_quantile(probability, decimals):
    samples = np.random.default_rng(1).exponential(size=50_000).round(decimals)
    first = Window.of(samples[:10_000], -math.inf, math.inf)
    limits = first.limits(probability)
    window = first.narrowed(*limits) + Window.of(samples[10_000:], *limits)
    assert window.quantile(probability) == pytest.approx(np.quantile(samples, probability, method="weibull"))
    assert window.values.size < 6_000


@pytest.mark.parametrize(("shape", "code"), [(0.8, "infinite_mean"), (2, "infinite_variance")])
def test_infinite_moments_get_a_warning_and_no_error_bar(shape, code):
    found = loss(PARETO | {"shape": shape}, quantiles=[0.5], method={"rel_tolerance": 0.01})
    assert (warning_codes(found), found["standard_error"], found["confidence_interval"]["upper"]) == (
        [code],
        None,
        None,
    )
    assert_close(found["quantiles"][0], 1000 * (2 ** (1 / shape) - 1), sharp=14)
    assert warning_codes(loss(PARETO | {"shape": shape}, limit=1e4, method={"rel_tolerance": 0.01})) == []


@pytest.mark.parametrize(
    ("terms", "pointer"),
    [
        ({"severity": EXPONENTIAL | {"mean": {"type": "normal", "mean": 5, "std": 1}}}, "/severity/mean"),
        ({"severity": PARETO | {"shape": 0}}, "/severity/shape"),
        ({"severity": PARETO, "frequency": EXPONENTIAL}, "/frequency"),
        ({"severity": PARETO, "frequency": 1e9}, "/frequency"),
        ({"severity": PARETO, "frequency": 2, "uniforms": [0.5]}, "/uniforms"),
        ({"severity": TERM_INSURANCE | {"probabilities": [0.1] * 5}}, "/severity/probabilities"),
    ],
)
def test_refusal(terms, pointer):
    with pytest.raises(pricing.RequestError) as refusal:
        loss(**terms)
    assert refusal.value.errors[0].pointer == pointer


def test_the_limit_on_claims_is_on_their_exact_mean():
    found = loss(EXPONENTIAL, frequency={"type": "poisson", "mean": 100_000}, method={"paths": 128})
    assert_close(found, 1e6, sharp=1_000)
    with pytest.raises(pricing.RequestError, match="100000 claims on average"):
        loss(EXPONENTIAL, frequency={"type": "poisson", "mean": 100_001})
