"""European options from a characteristic function, by Lewis's (2001) integral along Im u = -1/2."""

import math

import numpy as np
from scipy import special

from pricing.arrays import Matrix, Vector
from pricing.models.base import AssetModel
from pricing.models.protocols import HasCharacteristic
from pricing.reference.normal import black_legs

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_TERMS = 1_000_000


def panels(top: float, width: float) -> tuple[Vector, Vector]:
    """Return Gauss-Legendre nodes and weights from 0 to `top`.

    Panels start short, for the poles at ±i/2, and double up to `width`.
    """
    edges = [0.0]
    while edges[-1] < top:
        edges.append(edges[-1] + min(max(edges[-1], 0.5), width))
    halves = 0.5 * np.diff(edges)[:, None]
    return (np.array(edges[:-1])[:, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()


def legs(
    model: AssetModel,
    start: float,
    end: float,
    log_moneyness: Vector,
    sign: float,
    states: Vector | None = None,
    most_panels: int = 4_000,
) -> tuple[Matrix, Matrix] | None:
    """Return the two legs of `black_legs` for a strike of 1, each as [state, ln(forward / strike)].

    Return None if the model has no characteristic function to use, or if the integral does not settle.
    """
    if not isinstance(model, HasCharacteristic) or not model.traits.knows_forwards:
        return None
    probes = 2.0 ** np.arange(0, 16, 0.5)
    sizes = model.characteristic(probes - 0.5j, start, end, states)
    felt = probes[abs(sizes).max(axis=0) > (1e-13 if states is None else 1e-7) * probes]
    top = 1.5 * felt.max(initial=4.0)
    width = 8 / (abs(log_moneyness).max() + 4 * float(model.deviation(end)[0]) + 1e-3)  # about one oscillation
    if top / width > most_panels or top > probes[-1]:
        return None
    u, weights = panels(top, width)
    values = model.characteristic(u - 0.5j, start, end, states)
    weighted = values * weights / math.pi
    waves = np.exp((0.5 + 1j * u[:, None]) * log_moneyness)
    asset_below, chance_above = ((weighted / (0.5 + turn * u)) @ waves for turn in (-1j, 1j))
    if sign > 0:
        return np.exp(log_moneyness) - asset_below.real, chance_above.real
    return asset_below.real, 1 - chance_above.real


def merton_legs(
    model: AssetModel, start: float, end: float, forward: float, strike: float, sign: float
) -> tuple[float, float] | None:
    """Return the two legs of `black_legs` by Merton's (1976) series over the number of jumps from every source.

    Return None if the series has too many terms.
    """
    time = end - start
    chances, means = np.ones(1), np.array([-time * sum(source.growth_rate for source in model.jump_sources)])
    variances = np.diff(model.total_variance(np.array([start, end]))[:, 0])
    for source in model.jump_sources:
        expected = source.intensity * time
        # The asset leg weighs counts by the jumps' mean factor, which moves the bulk of the terms.
        ends = sorted([expected, expected + source.growth_rate * time])
        counts = np.arange(
            max(0, int(ends[0] - 9 * math.sqrt(ends[0]) - 15)), int(ends[1] + 9 * math.sqrt(ends[1]) + 15)
        )
        if chances.size * counts.size > _MOST_TERMS:
            return None
        poisson = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
        chances = np.outer(chances, poisson).ravel()
        means = np.add.outer(means, counts * (source.log_mean + 0.5 * source.log_std**2)).ravel()
        variances = np.add.outer(variances, counts * source.log_std**2).ravel()
    asset, chance = black_legs(forward * np.exp(means), strike, variances, sign)
    return float(chances @ asset), float(chances @ chance)
