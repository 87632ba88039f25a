"""Published prices and Greeks, each with its source in tests/figures."""

import numpy as np
import pytest

import pricing
from tests.support.coverage import FIGURES
from tests.support.requests import assert_close


@pytest.mark.parametrize("name", FIGURES)
def test_figure(name):
    case = FIGURES[name]
    result, method = pricing.price(case["request"]), case["request"].get("method", {})
    if case["request"]["model"]["type"] == "given_paths":
        assert result["estimate"] == pytest.approx(case["expected"], abs=case["precision"])
        return
    assert_close(result, case["expected"], method.get("abs_tolerance"), case["precision"])
    if "reference" in result["diagnostics"]:
        assert result["diagnostics"]["reference"] == pytest.approx(case["expected"], abs=case["precision"])
    for greek, expected in case.get("greeks", {}).items():
        found, size = result["greeks"][greek], np.abs(expected)
        assert np.all(np.array(found["standard_error"]) < 0.02 * size)
        # These figures are themselves differences, good to about 1e-4.
        assert np.all(
            abs(np.subtract(found["estimate"], expected)) < 4 * np.array(found["standard_error"]) + 1e-4 * size
        )
