"""The rule and the extrapolation, on made-up levels whose limit is known to be 0."""

from dataclasses import dataclass

import numpy as np
import pytest

from pricing.estimation.levels import Levels
from pricing.estimation.rule import Target, converge
from pricing.estimation.run import Run
from pricing.estimation.simulation import Integrand, Simulation, Source, start
from tests.support.requests import BLACK_SCHOLES, formula, option, price

TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Noisy(Integrand):
    mean: float
    deviation: float
    cost: float
    dimension = 1

    @property
    def path_nanoseconds(self):
        return self.cost

    def evaluate(self, normals):
        return self.mean + self.deviation * normals


def solve(bias, order, decay, seed, finest=12):
    """`bias` is that of a step h, and a correction's deviation falls as h^`decay`."""

    def level(k):
        mean = bias(2.0**-k) - (bias(2.0 ** (1 - k)) if k else 0)
        integrand = Noisy(Source("pseudo", seed, k), mean, 0.2 * 2 ** (-decay * k), 2.0**k)
        return Simulation(integrand, 0.95) if k <= finest else None

    levels, run = Levels(level(0), order, level, range(1, 4)), Run()
    start(levels.simulations, run)

    def targets():
        found, refine = levels.read(levels.base.read()), (lambda: levels.refine(run)) if levels.can_refine else None
        return [Target(TOLERANCE, found.noises, found.bias_bound, found.proven_bias, refine)]

    return converge(targets, run), levels, levels.read(levels.base.read())


BIASES = {
    "none": (1, lambda h, size: 0.0),
    "first order": (1, lambda h, size: size * h),
    "first and second order": (1, lambda h, size: size * (h + 2 * h * h)),
    "turning round": (1, lambda h, size: size * (h - 5 * h * h)),
    "a last move through 0": (1, lambda h, size: size * (h * h - 2 * h**3)),
    "faster than declared": (1, lambda h, size: size * h * h),
    "order a half": (0.5, lambda h, size: size * (h**0.5 + h)),
    "second order": (2, lambda h, size: size * (h * h - h**3)),
}


@pytest.mark.parametrize("decay", [0.25, 1])
@pytest.mark.parametrize("name", BIASES)
@pytest.mark.long
def test_intervals_hold_whatever_the_size_of_the_bias(name, decay):
    # The sizes run through those at which the noise just hides what is left of the bias.
    (order, bias), misses = BIASES[name], []
    for seed, size in enumerate(np.geomspace(0.005, 0.5, 120)):
        stopped_by, _, found = solve(lambda h, size=size: bias(h, size), order, decay, seed)
        assert (stopped_by, found.half_width <= TOLERANCE) == ("tolerance", True)
        misses.append(abs(found.value.mean) / found.half_width)
    assert np.mean(np.array(misses) <= 1) >= 0.92
    assert max(misses) < 2


@pytest.mark.parametrize(("order", "true_order"), [(1, 0.5), (2, 1)])
def test_an_order_that_the_levels_do_not_show_is_not_trusted(order, true_order):
    runs = [solve(lambda h: 0.2 * h**true_order, order, 1, seed)[2] for seed in range(40)]
    assert max(abs(found.value.mean) / found.half_width for found in runs) < 2
    assert np.mean([abs(found.value.mean) <= found.half_width for found in runs]) >= 0.85


def test_a_first_order_bias_costs_no_further_level():
    _, levels, found = solve(lambda h: 5 * h, 1, 1, seed=0)
    assert len(levels.simulations) == 4
    assert abs(found.value.mean) <= 2 * found.half_width <= 2 * TOLERANCE


def test_a_bias_that_no_level_can_remove_ends_the_run_and_stays_in_the_interval():
    stopped_by, _, found = solve(lambda h: 3 * h * h, 1, 1, seed=0, finest=3)
    assert stopped_by == "limit"
    assert TOLERANCE < abs(found.value.mean) < found.half_width < 0.5


def test_paths_go_where_they_cut_most_variance_for_their_cost():
    cheap, dear = (Simulation(Noisy(Source("pseudo", 0, k), 0, 1, cost), 0.95) for k, cost in enumerate((1, 16)))
    start([cheap, dear], run := Run())
    converge(lambda: [Target(TOLERANCE, {own: own.read().half_width for own in (cheap, dear)})], run)
    assert cheap.samples / dear.samples == pytest.approx(4, rel=0.15)


def test_the_standard_error_holds_the_step_bias_unless_one_grid_is_asked_for():
    model, method = BLACK_SCHOLES | {"rate": 0.5}, {"scheme": "euler", "steps": 1, "paths": 1 << 18}
    for extrapolate in (True, False):
        result = price(option("european"), model, **method, extrapolate=extrapolate)
        diagnostics, miss = result["diagnostics"], abs(result["estimate"] - formula(option("european"), model))
        noise = (diagnostics["efficiency"] / diagnostics["seconds"]) ** 0.5
        if extrapolate:
            assert 4 * noise < miss < 2 * result["standard_error"] < 0.02 * result["estimate"]
        else:
            assert result["standard_error"] == pytest.approx(noise)
