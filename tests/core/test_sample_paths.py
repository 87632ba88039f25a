import csv
import io

import numpy as np
import pytest
from scipy import stats

import pricing
from pricing.sample_paths import PathsRequest, sample_paths
from tests.core.test_conformance import MODELS
from tests.support.requests import BLACK_SCHOLES, JUMPS, MERTON, assets


def draw(model, **terms):
    return sample_paths(PathsRequest.read({"model": model, **terms}))


@pytest.mark.parametrize(("drift", "mean"), [(None, 0.03), (0.12, 0.10)])
def test_black_scholes_returns_are_normal(drift, mean):
    [returns] = draw(BLACK_SCHOLES, paths=10_000, steps=100, drift=drift).returns
    assert returns.mean == pytest.approx(mean, abs=0.008)
    assert returns.volatility == pytest.approx(0.2, abs=6e-4)
    assert returns.kurtosis == pytest.approx(3, abs=0.02)
    assert returns.jarque_bera.p_value > 1e-3


def test_mertons_returns_match_their_cumulants():
    def cumulant(order):
        return sum(j["intensity"] * stats.norm.moment(order, j["log_mean"], j["log_std"]) for j in JUMPS) / 12

    [returns] = draw(MERTON, paths=10_000, steps=96, expiry=8).returns
    variance = 0.15**2 / 12 + cumulant(2)
    assert returns.kurtosis == pytest.approx(3 + cumulant(4) / variance**2, rel=0.03)
    assert returns.skewness == pytest.approx(cumulant(3) / variance**1.5, rel=0.03)
    assert returns.jarque_bera.p_value < 1e-10


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("given", "still")])
def test_statistics_are_those_of_the_paths(name):
    found = draw(MODELS[name], paths=7, steps=10)
    returns, own = np.diff(np.log(found.paths[0])).ravel(), found.returns[0]
    assert own.jarque_bera.statistic == pytest.approx(stats.jarque_bera(returns).statistic)
    assert sum(own.histogram.counts) == own.count == 70
    assert own.probability_plot.observed[-1] == pytest.approx(returns.max())


def test_csv():
    found = draw(assets(2), paths=2, steps=4)
    header, *rows = csv.reader(io.StringIO(found.to_csv()))
    assert header == ["time", "asset_1_path_1", "asset_1_path_2", "asset_2_path_1", "asset_2_path_2"]
    assert [float(row[3]) for row in rows] == found.paths[1][0]


def test_too_many_values_are_refused():
    with pytest.raises(pricing.RequestError, match="at most 1000000"):
        draw(BLACK_SCHOLES, paths=10_000, steps=252)
