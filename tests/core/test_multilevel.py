import numpy as np
import pytest

from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, Source, grow
from pricing.methods import level_report
from tests.support import oracle
from tests.support.coverage import FIGURES
from tests.support.requests import (
    CEV,
    HESTON,
    MERTON,
    PLAIN,
    REGIMES,
    assert_close,
    assets,
    digits,
    formula,
    option,
    price,
    request,
    warning_codes,
)
from tests.validation.references import reference

CALL = option("european")


@pytest.mark.parametrize(
    ("contract", "scheme", "beta"),
    [  # Giles (2015), table 5.2
        (CALL, "euler", 1.0),
        (CALL, "milstein", 2.0),
        (option("asian", fixings="continuous", average="geometric"), "milstein", 2.0),
        (option("lookback"), "milstein", 2.0),
        (option("barrier", knock="out", lower=85), "milstein", 1.5),
        (option("binary", cash=20), "milstein", 1.5),
    ],
)
def test_variance_falls_at_the_known_rate(contract, scheme, beta):
    plain = PLAIN | {"variance_reduction": ["conditioning"] if contract["type"] == "binary" else []}
    result = price(contract, type="multilevel", scheme=scheme, steps=4, abs_tolerance=0.02, **plain)
    notes = result["diagnostics"]
    assert_close(result, formula(contract), sharp=0.02)
    assert notes["multilevel"]["beta"] == pytest.approx(beta, abs=0.4)
    assert notes["multilevel"]["gamma"] == pytest.approx(1.0)
    assert notes["multilevel"]["saving"] > 2
    assert sum(level["mean"] for level in notes["levels"]) == pytest.approx(result["estimate"])
    assert "telescoping" not in warning_codes(result)


@pytest.mark.parametrize(("model", "expected"), [(HESTON, oracle.heston), (CEV, oracle.cev), (MERTON, formula)])
def test_other_models(model, expected):
    assert_close(price(CALL, model, type="multilevel", abs_tolerance=0.04), expected(CALL, model), sharp=0.04)


def test_it_is_the_default_machine_with_its_levels_shown():
    shown, default = price(CALL, HESTON, type="multilevel"), price(CALL, HESTON)
    assert digits(shown) == digits(default)
    assert sum(level["paths"] for level in shown["diagnostics"]["levels"]) == default["diagnostics"]["paths"]


def test_without_a_bias_there_is_one_level():
    result = price(CALL, type="multilevel")
    assert_close(result, formula(CALL))
    assert [level["steps"] for level in result["diagnostics"]["levels"]] == [1]


PAYING = {"dividends": [{"time": 0.3, "amount": 3}, {"time": 0.7, "amount": 3}]}
KNOCK_OUT = option("barrier", knock="out", lower=88, rebate=5)


@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (KNOCK_OUT, REGIMES | {"rate": 0.3, "switch_rates": [[0, 3], [3, 0]]} | PAYING),
        (option("lookback"), REGIMES | {"rate": 0.3}),
        (option("barrier", "put", knock="in", lower=80, underlying={"type": "min"}), assets(2, 0.8)),
        (KNOCK_OUT, CEV | PAYING),
        (KNOCK_OUT, HESTON),
        (option("compound", strike=8, expiry=0.5, inner=CALL), MERTON | PAYING),
    ],
)
def test_coupled_levels_telescope(contract, model):
    # Three steps, as no power of two would show an inner simulation whose halves differ.
    result = price(contract, model, type="multilevel", steps=3, abs_tolerance=0.02)
    assert "telescoping" not in warning_codes(result)
    expected = reference(request(contract, model))["price"]
    assert_close(result, expected["value"], sharp=0.02, precision=expected["precision"])


def test_a_continuous_asian_with_sobol_and_controls():
    case = FIGURES["asian-continuous-5"]
    method = {
        "type": "multilevel",
        "sampling": "sobol",
        "variance_reduction": ["control_variate", "importance_sampling"],
    }
    assert_close(price(case["request"]["contract"], case["request"]["model"], **method), case["expected"])


def test_greeks():
    found = price(CALL, greeks=["delta"], type="multilevel", abs_tolerance=0.05)["greeks"]["delta"]
    assert abs(found["estimate"] - 0.6368307) < 4 * found["standard_error"] < 0.02


class _OffByOne(Integrand):
    dimension, path_nanoseconds = 1, 10.0

    def evaluate(self, normals):
        return np.array([normals[0] ** 9, normals[0], normals[0] + 1])


def test_a_sum_that_does_not_telescope_is_caught():
    simulations = [Simulation(_OffByOne(Source("pseudo", 0, k)), 0.95) for k in range(2)]
    grow(dict.fromkeys(simulations, 4_096), Run())
    terms = [level_report.Term(simulation, 2**k, is_lowest=False) for k, simulation in enumerate(simulations)]
    assert [notice.code for notice in level_report.checks(terms)] == ["telescoping", "kurtosis"]
