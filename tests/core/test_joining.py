"""The simulator joins assets of any kinds. No request can mix them yet, so the basket is made by hand."""

from functools import cached_property

import numpy as np
import pytest

from pricing.models.base import Model
from pricing.models.draws import Draws
from pricing.models.grid import Grid
from pricing.models.joining import factors
from pricing.models.simulator import Simulator, extra_normals
from pricing.request import PriceRequest
from pricing.sampling.sampler import Sampler
from tests.support import oracle
from tests.support.requests import BLACK_SCHOLES, CEV, HESTON, MERTON, REGIMES, formula, option, request

CALL, PATHS, CORRELATION = option("european"), 100_000, 0.6
ASSETS = [own | {"rate": 0} for own in (BLACK_SCHOLES, MERTON, HESTON, CEV, REGIMES, BLACK_SCHOLES)]


class Mixed(Model):
    traits = property(lambda self: self.asset_models[0].traits)
    correlation_matrix = property(lambda self: np.where(np.eye(len(ASSETS)), 1, CORRELATION))
    loadings = property(lambda self: np.linalg.cholesky(self.correlation_matrix))

    @cached_property
    def asset_models(self):
        return tuple(PriceRequest.read(request(CALL, own)).model for own in ASSETS)

    def shifted(self, shift):
        raise NotImplementedError


@pytest.fixture(scope="module")
def paths():
    model, grid = Mixed(rate=0), Grid.through(np.array([0.0, 1.0]), 32)
    size = grid.steps * factors(model)
    normals = Sampler("pseudo", 0, 0, size + extra_normals(model, 1)).normals(0, PATHS)
    return Simulator(model, grid, "exact")(Draws(normals[:size].reshape(grid.steps, -1, PATHS), normals[size:]))


@pytest.mark.parametrize("place", range(len(ASSETS)))
def test_each_asset_keeps_its_own_law(paths, place):
    payoffs, own = np.maximum(paths.final_spots[place] - 100, 0), ASSETS[place]
    expected, error = (oracle.cev if own["type"] == "local_vol" else formula)(CALL, own), payoffs.std() / PATHS**0.5
    assert abs(payoffs.mean() - expected) < 4 * error < 0.03 * expected


def test_the_spots_motions_have_the_correlation(paths):
    found = np.corrcoef(paths.logs[1] - paths.logs[0])
    assert found[0, [2, 3, 5]] == pytest.approx(CORRELATION, abs=0.02)
