"""Harsh inputs on which a small error bar can hide a wrong answer, and everyday ones that need every estimator."""

import pytest

import pricing
from tests.support.coverage import EVERYDAY, HARSH
from tests.support.requests import assert_close


def assert_holds(case, **method):
    method = case["request"].get("method", {}) | method
    result = pricing.price(case["request"] | {"method": method})
    assert result["diagnostics"]["stopped_by"] in ("tolerance", "paths")
    if "expected" in case:
        sharp = 1.05 * method.get("rel_tolerance", 1e-3) * case["expected"]
        assert_close(result, case["expected"], sharp, case["precision"])
    for name, expected in case.get("greeks", {}).items():
        found, size = result["greeks"][name], abs(expected)
        assert found["standard_error"] < (0.1 if "paths" in method else 0.02) * size, name
        allowed = 4 * found["standard_error"] + case.get("greeks_precision", 1e-3) * size
        assert abs(found["estimate"] - expected) <= allowed, name


@pytest.mark.parametrize("name", HARSH)
def test_a_harsh_case(name):
    assert_holds(HARSH[name])


@pytest.mark.parametrize("name", EVERYDAY)
def test_an_everyday_case(name):
    # A ninth of the work of the default tolerance, which `make bench` times.
    assert_holds(EVERYDAY[name], rel_tolerance=3e-3)
