"""The forward (Fokker-Planck) equation of a spot, its variance and the short rate, with the leverage found on the way.

The spot's variance a year is λ²(t, S) u, where u is Heston's variance over its mean. European options keep the prices
of a local volatility σ if λ² E[u | S] = σ² - R (Gyöngy, 1986). R is the part that a random rate brings by itself:
twice the mean excess of the short rate over the paths above S, divided by the density at S (Atlan, 2006). Means are
under the forward measure of the time t.

Probability moves between the nodes by the transpose of the usual differences, so none is lost and the forward is kept,
even where the variance reaches 0 (Wyns and in 't Hout, 2018). The rate has no nodes. The equation carries the mass
times the first Hermite polynomials of the rate's excess, each of which feeds only its two neighbours.
"""

import math

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.jit import inline, kernel

# The implicit weight of Hundsdorfer and Verwer's (2003) scheme at which it damps any mixed derivative.
_IMPLICIT = 0.5 + math.sqrt(3) / 6
# Where a node has less probability than this, its conditional means give way to its inner neighbour's means.
_FAINT = 1e-5
LEAST_SHARE = 0.01
"""Neither E[u | S] nor (σ² - R) / σ² is taken to be below this. Where either would be, the surface cannot be met."""


@inline
def _conditional_means(
    means: Vector, rate_parts: Vector, mass: Cube, levels: Vector, widths: Vector, centre: int, offsets_rates: bool
) -> None:
    """Fill `means` with E[u | S] and `rate_parts` with R at each node of the spot, from the centre outward."""
    for direction in (1, -1):
        last, beyond = means.size - 1 if direction > 0 else 0, 0.0
        for node in range(last, centre - direction, -direction):
            excess = mass[1, node].sum() if offsets_rates else 0.0
            rate_parts[node], beyond = direction * (2.0 * beyond + excess) * widths[node], beyond + excess
        mean, rate_part = 1.0, 0.0
        for node in range(centre, last + direction, direction):
            total, weighted = 0.0, 0.0
            for level in range(levels.size):
                total, weighted = total + mass[0, node, level], weighted + mass[0, node, level] * levels[level]
            # Central differences can leave a slightly negative mass in the far tails.
            total, weighted = abs(total), abs(weighted)
            mean = (weighted + _FAINT * mean) / (total + _FAINT)
            rate_part = (rate_parts[node] + _FAINT * rate_part) / (total + _FAINT)
            means[node], rate_parts[node] = max(mean, LEAST_SHARE), rate_part


@inline
def _variance_flows(flows: Matrix, levels: Vector, reversion: float, noise: float) -> None:
    """Fill `flows` [up | down, level] with the rates at which u moves to the next levels.

    The flows keep the mean of u, also at both ends.
    """
    flows[:] = 0.0
    for level in range(levels.size if levels.size > 1 else 0):
        drift, spread = reversion * (1.0 - levels[level]), noise * noise * levels[level]
        if level == 0:
            flows[0, level] = drift / (levels[1] - levels[0])
        elif level == levels.size - 1:
            flows[1, level] = -drift / (levels[level] - levels[level - 1])
        else:
            above, below = levels[level + 1] - levels[level], levels[level] - levels[level - 1]
            spread = max(spread, drift * above, -drift * below)
            flows[0, level] = (spread + drift * below) / (above * (above + below))
            flows[1, level] = (spread - drift * above) / (below * (above + below))


@inline
def _changes(
    out: Cube,
    mass: Cube,
    squares: Vector,
    spot_flows: Matrix,
    variance_flows: Matrix,
    slopes: Matrix,
    levels: Vector,
    roots: Vector,
    covariance: float,
    rates: tuple[float, float, float],
) -> None:
    """Fill `out` with the equation's right side.

    `squares` is λ², and `covariance` is the covariance of the spot and u for each unit of λ u.

    `spot_flows` is [up | down for a unit of variance, up | down for a unit of drift, the node's own drift; node], and
    `slopes` [up | down, level] has the flows of u for a unit of drift. `rates` has the short rate's mean reversion, its
    variance, and its covariance with a spot of unit volatility.
    """
    (moments, nodes, count), (mean_reversion, rate_variance, rate_covariance) = mass.shape, rates
    drifts, ups, downs = np.empty(count), np.zeros(count + 2), np.zeros(count + 2)
    out[:] = 0.0
    for moment in range(moments):
        for node in range(nodes):
            here, change, leverage = mass[moment, node], out[moment, node], math.sqrt(squares[node])
            lower, higher = mass[max(moment - 1, 0), node], mass[min(moment + 1, moments - 1), node]
            has_higher = 1.0 if moment + 1 < moments else 0.0
            for j in range(count):
                tilt = moment * rate_covariance * covariance * roots[j] * lower[j]
                ups[j + 1] = variance_flows[0, j] * here[j] + slopes[0, j] * tilt
                downs[j + 1] = variance_flows[1, j] * here[j] + slopes[1, j] * tilt
            for j in range(count):
                change[j] += ups[j] + downs[j + 2] - ups[j + 1] - downs[j + 1]
                change[j] -= moment * mean_reversion * here[j] + has_higher * higher[j]
            if node == 0 or node == nodes - 1:
                continue
            for j in range(count):
                mixed = covariance * leverage * levels[j] * here[j]
                ups[j + 1], downs[j + 1] = slopes[0, j] * mixed, slopes[1, j] * mixed
            for j in range(count):
                rate_drift = (
                    has_higher * higher[j] + moment * (rate_variance + rate_covariance * leverage * roots[j]) * lower[j]
                )
                drifts[j] = (
                    ups[j] + downs[j + 2] - ups[j + 1] - downs[j + 1] + rate_drift - spot_flows[4, node] * here[j]
                )
            above, below = out[moment, node + 1], out[moment, node - 1]
            rise, fall = squares[node] * spot_flows[0, node], squares[node] * spot_flows[1, node]
            drift_up, drift_down = spot_flows[2, node], spot_flows[3, node]
            for j in range(count):
                up = rise * levels[j] * here[j] + drift_up * drifts[j]
                down = fall * levels[j] * here[j] + drift_down * drifts[j]
                above[j], below[j], change[j] = above[j] + up, below[j] + down, change[j] - up - down


@inline
def _factor_along_spots(factors: Cube, squares: Vector, spot_flows: Matrix, levels: Vector, length: float) -> None:
    """Fill `factors` [up | down | pivot, node, level] for Thomas's algorithm along the spot."""
    ups, downs, pivots = factors[0], factors[1], factors[2]
    for node in range(squares.size):
        before = max(node - 1, 0)
        for j in range(levels.size):
            variance, drift = length * squares[node] * levels[j], -length * spot_flows[4, node]
            ups[node, j] = variance * spot_flows[0, node] + drift * spot_flows[2, node]
            downs[node, j] = variance * spot_flows[1, node] + drift * spot_flows[3, node]
            returned = ups[before, j] * pivots[before, j] * downs[node, j] if node else 0.0
            pivots[node, j] = 1.0 / (1.0 + ups[node, j] + downs[node, j] - returned)


@inline
def _damp(change: Cube, factors: Cube, variance_flows: Matrix, length: float) -> None:
    """Apply implicit steps to `change` in place, along the spot and then along the variance."""
    (moments, nodes, count), ups, downs, pivots = change.shape, factors[0], factors[1], factors[2]
    rises, falls, level_pivots = length * variance_flows[0], length * variance_flows[1], np.ones(count)
    for j in range(count):
        level_pivots[j] = 1.0 / (
            1.0 + rises[j] + falls[j] - (rises[j - 1] * level_pivots[j - 1] * falls[j] if j else 0.0)
        )
    for moment in range(moments):
        rows = change[moment]
        for node in range(1, nodes):
            for j in range(count):
                rows[node, j] += ups[node - 1, j] * pivots[node - 1, j] * rows[node - 1, j]
        for node in range(nodes - 2, -1, -1):  # The last node has no flows, and so a pivot of 1.
            for j in range(count):
                rows[node, j] = (rows[node, j] + downs[node + 1, j] * rows[node + 1, j]) * pivots[node, j]
        for j in range(1, count):
            for node in range(nodes):
                rows[node, j] += rises[j - 1] * level_pivots[j - 1] * rows[node, j - 1]
        for j in range(count - 1, -1, -1):
            fall, above = (falls[j + 1], j + 1) if j + 1 < count else (0.0, j)
            for node in range(nodes):
                rows[node, j] = (rows[node, j] + fall * rows[node, above]) * level_pivots[j]


@kernel
def march(
    mass: Cube,
    marginals: Matrix,
    means: Matrix,
    rate_parts: Matrix,
    local_variances: Matrix,
    spot_flows: Cube,
    widths: Matrix,
    levels: Vector,
    slopes: Matrix,
    by_step: Matrix,
    centre: int,
    fits: bool,
    offsets_rates: bool,
) -> None:
    """Take `mass` [Hermite moment, node, level] through some steps. `marginals` [step, node] gets the spot's law.

    If `fits` is set, `means` and `rate_parts` [step, node] get E[u | S] and R, and otherwise they are read. `by_step`
    has each step's length, the speed and the noise of u, the spot's correlation with u, and the `rates` of `_changes`.
    """
    change, guess, after = np.empty_like(mass), np.empty_like(mass), np.empty_like(mass)
    flat_mass, flat_change, flat_guess, flat_after = mass.ravel(), change.ravel(), guess.ravel(), after.ravel()
    factors = np.empty((3, mass.shape[1], levels.size))
    variance_flows = np.empty((2, levels.size))
    roots = np.sqrt(levels)
    end_means, end_parts, squares = np.empty(mass.shape[1]), np.empty(mass.shape[1]), np.empty(mass.shape[1])
    for step in range(len(by_step)):
        length, reversion, noise, correlation = by_step[step, 0], by_step[step, 1], by_step[step, 2], by_step[step, 3]
        rates, flows = (by_step[step, 4], by_step[step, 5], by_step[step, 6]), spot_flows[step]
        mean, rate_part, targets = means[step], rate_parts[step], local_variances[step]
        _variance_flows(variance_flows, levels, reversion, noise)
        if fits:
            _conditional_means(mean, rate_part, mass, levels, widths[step], centre, offsets_rates)
        # A fit takes the step twice: with the leverage at the step's start, and then with the mean of the leverages at
        # its start and its end.
        for attempt in range(2 if fits else 1):
            if attempt:
                _conditional_means(end_means, end_parts, after, levels, widths[step], centre, offsets_rates)
            for node in range(squares.size if attempt else 0):
                mean[node] = 0.5 * (mean[node] + end_means[node])
                rate_part[node] = 0.5 * (rate_part[node] + end_parts[node])
            for node in range(squares.size):
                squares[node] = max(targets[node] - rate_part[node], LEAST_SHARE * targets[node]) / mean[node]
            _factor_along_spots(factors, squares, flows, levels, _IMPLICIT * length)
            for stage in range(2):
                state = guess if stage else mass
                _changes(
                    change, state, squares, flows, variance_flows, slopes, levels, roots, correlation * noise, rates
                )
                for i in range(mass.size if stage else 0):
                    flat_change[i] = flat_after[i] + 0.5 * length * flat_change[i] - flat_guess[i]
                for i in range(0 if stage else mass.size):
                    flat_after[i] = flat_mass[i] + 0.5 * length * flat_change[i]
                    flat_change[i] = length * flat_change[i]
                _damp(change, factors, variance_flows, _IMPLICIT * length)
                start, end = (flat_guess, flat_after) if stage else (flat_mass, flat_guess)
                for i in range(mass.size):
                    end[i] = start[i] + flat_change[i]
        flat_mass[:] = flat_after
        for node in range(squares.size):
            marginals[step, node] = mass[0, node].sum()
