import numpy as np
import pytest

from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, Source, grow
from pricing.methods import level_report
from tests.support import oracle
from tests.support.coverage import FIGURES
from tests.support.requests import CEV, HESTON, MERTON, PLAIN, assert_close, formula, option, price, warning_codes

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
