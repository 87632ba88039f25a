"""Fitting a regression in parallel, in bounded memory.

A block simulates its own paths, goes backward through them once, and returns normal equations for every stage. In the
first pass a block exercises by a fit to its paths alone, which is Longstaff and Schwartz's algorithm on that block.
Each later pass regenerates the paths and follows the pooled fit of the pass before: a step of policy iteration.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Array, Matrix, Vector
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import Blocks, power_of_two
from pricing.methods.exercise.features import Observed
from pricing.methods.exercise.polynomials import least_squares
from pricing.methods.exercise.regression import Design, Fit
from pricing.methods.exercise.scattered import SCATTER, numbers_a_path, scattered
from pricing.methods.exercise.stages import State
from pricing.request import Method

MOST_GRAM_ENTRIES = 2e7
_STREAM = 4
# A block has about this many paths × stages, so that a quick request does not wait long behind it.
_BLOCK_PATH_STAGES = 1 << 16
# A script's block is sized by these instead, as it must fill each of its cells and be worth sending their equations.
_SCRIPT_BLOCK_NUMBERS, _SCRIPT_BLOCK_NANOSECONDS, _MOST_SCRIPT_BLOCK = 1 << 21, 2e8, 8_192
_FEWEST_PATHS, _FIRST_PASS_BLOCKS = 512, 8
# A fit with fewer paths than this for each unknown follows their noise. The hedge's targets are the noisier.
_PATHS_A_TERM, _PATHS_A_HEDGE_TERM = 3, 10
# A cell of a script may be rare and yet worth deciding in. The cell gets one of the first terms for each so many paths.
_PATHS_A_SCRIPT_TERM = 16
_RIDGE_PATHS = 1.0
# The other terms may all but make up a script's offer. With this ridge the offer's term takes only what they leave.
_OFFER_RIDGE = 1e-3
# A shock whose mean square is below this is rounding, as over a step with no variance. Its mean is not 0, so a weight
# fitted to it would add a drift to the martingale.
_ROUNDING = 1e-14
# A hedge changes over the time left to expiry, so it can learn from dates within a twelfth of that.
_FORGETTING = 12.0
# The floor lies below a fit of low degree by this many of that fit's typical misses, so that it seldom binds near a
# boundary.
_FLOOR_MISSES = 2.0


@dataclass(frozen=True)
class Equations:
    """Normal equations by stage and cell. Each is the Gram matrix of the regressors, with the target as one more."""

    policy: Array
    hedge: Array
    counts: Matrix
    misses: Matrix
    """The sums of the squared residuals of the fit that was followed."""
    ranges: Array
    """The ranges of the coordinates; see `Fit.ranges`."""
    floor: Array
    """The equations of the floor's terms. They are like `policy`, but with every path weighted alike."""

    def __add__(self, other: "Equations") -> "Equations":
        sums = self.policy + other.policy, self.hedge + other.hedge, self.counts + other.counts
        return Equations(
            *sums, self.misses + other.misses, np.maximum(self.ranges, other.ranges), self.floor + other.floor
        )


def _is_fitted(design: Design, count: float) -> bool:
    return count >= (_PATHS_A_SCRIPT_TERM if design.survey else _PATHS_A_TERM * len(design.terms))


def _policy_weights(design: Design, gram: Matrix, count: float) -> Vector:
    if design.basis == "orthonormal_hermite":  # the Gram matrix is the identity in the mean, so it is not formed
        return np.asarray(gram[-1, :-1] / max(count, 1))
    weights, used = np.zeros(len(gram) - 1), len(gram) - 1 if count else 0
    if design.survey:
        used = min(used, int(count) // _PATHS_A_SCRIPT_TERM)
        gram = gram + np.diag(np.diag(gram) * np.append(design.terms.powers[:, -1], 0) * _OFFER_RIDGE)
    if used:
        weights[:used] = least_squares(gram[:used, :used], gram[-1, :used])
    return weights


def _floor_weights(design: Design, gram: Matrix, count: float) -> Vector:
    """Return the weights of a lower limit for a script's time value, from a fit of low degree to all paths.

    The policy's own fit is bent towards the boundary. In a far corner that few paths reach it can then have the wrong
    sign, and call a note that has lost most of its value. Holding on wrongly costs only a period's interest.
    """
    weights, terms = np.zeros(design.hedge_terms[1]), design.floor_terms
    if not terms or count < _PATHS_A_SCRIPT_TERM * terms:
        weights[0] = -np.inf if terms else 0.0
        return weights
    weights[:terms] = least_squares(gram[:-1, :-1], gram[-1, :-1])
    weights[0] -= _FLOOR_MISSES * math.sqrt(max(gram[-1, -1] - weights[:terms] @ gram[-1, :-1], 0.0) / count)
    return weights


def _pooled(design: Design, stage: int, gram: Matrix, later: Matrix) -> Matrix:
    """Return a stage's Gram matrix plus a fading share of the `later` ones, so that its hedge learns from them too.

    Each hedge's error adds noise to the targets of all earlier ones, which over many dates would snowball.
    """
    times = design.stages.times
    return gram + later * math.exp(
        -_FORGETTING * (times[stage + 1] - times[stage]) / (times[-1] - times[stage] + 1e-300)
    )


def _hedge_weights(design: Design, gram: Matrix) -> Matrix:
    """[shock, term]: the hedge's coefficients, without the terms that only centre the target."""
    shape = (1 + design.features.shock_count, design.hedge_terms[1])
    if len(gram) == 1 or (paths := gram[0, 0]) < _PATHS_A_HEDGE_TERM * len(gram):
        return np.zeros(shape)[1:]
    # Terms are bounded by 1, so a ridge on the scale of each shock keeps the weights tame where no path went.
    ridge = np.diag(np.repeat(np.diag(gram)[: -1 : shape[1]], shape[1]) * _RIDGE_PATHS / paths + _ROUNDING * paths)
    return least_squares(gram[:-1, :-1] + ridge, gram[-1, :-1]).reshape(shape)[1:]


@dataclass(frozen=True, eq=False)
class _Pass(Task):
    """One backward pass through a block of paths, which follows the `prior` fit if there is one."""

    design: Design
    seed: int
    on_values: bool
    everywhere: bool
    """Whether paths out of the money are fitted too."""
    hedged: bool
    prior: Fit | None

    def __call__(self, part: range) -> Equations:
        design, stages, features = self.design, self.design.stages, self.design.features
        walked = scattered(stages, self.seed, _STREAM, part, SCATTER * (design.basis == "auto"))
        states = walked.states
        sides = len(design.terms) + 1, (1 + features.shock_count) * design.hedge_terms[1] * self.hedged + 1
        shape = stages.last, features.cells
        policy, hedge = (np.zeros((*shape, side, side)) for side in sides)
        ranges = np.full((*shape, 2, len(features.weights)), -np.inf)
        floor = np.zeros((*shape, design.floor_terms + 1, design.floor_terms + 1))
        equations = Equations(policy, hedge, np.zeros(shape), np.zeros(shape), ranges, floor)
        values, pooled = stages.payoff(stages.last, states[-1]), np.zeros(equations.hedge.shape[1:])
        for stage in reversed(range(stages.last)):
            following, state = states.pop(), states[-1]
            observed, payoff = features.observe(stage, state), stages.payoff(stage, state)
            values, cells = values + stages.paid(following), list(observed.by_cell(features.cells))
            if self.hedged and stages.widths[stage + 1]:
                shocks = features.shocks(stage + 1, observed.memo, following, walked.factors[stage + 1])
                for cell, paths, in_cell in cells:
                    rows = self._hedge_rows(in_cell, shocks[:, paths], values[paths] - payoff[paths])
                    equations.hedge[stage, cell] = rows @ rows.T
                    pooled[cell] = _pooled(design, stage, equations.hedge[stage, cell], pooled[cell])
                    weights = self.prior.hedges[stage, cell] if self.prior else _hedge_weights(design, pooled[cell])
                    values[paths] -= (weights.ravel() @ rows[design.hedge_terms[1] : -1]) * in_cell.size
            if stage and (stages.all[stage].exercisable or self.everywhere):
                offered = stages.is_offered(stage, state, payoff)
                for cell, paths, in_cell in cells:
                    given = state, in_cell, offered[paths], payoff[paths], values[paths]
                    values[paths] = self._decide(equations, (stage, cell), *given)
            values = np.where(stages.is_over(stage, state), payoff, values)
        return equations

    def _hedge_rows(self, observed: Observed, shocks: Matrix, surplus: Vector) -> Matrix:
        terms, count = self.design.hedge_terms
        monomials, rows = (
            terms.monomials(observed.coordinates, count),
            np.empty(((1 + len(shocks)) * count + 1, surplus.size)),
        )
        rows[:count], rows[-1] = monomials, surplus / observed.size
        np.multiply(shocks[:, None], monomials, out=rows[count:-1].reshape(len(shocks), count, -1))
        return rows

    def _decide(
        self,
        equations: Equations,
        place: tuple[int, int],
        state: State,
        observed: Observed,
        offered: Array,
        payoff: Vector,
        values: Vector,
    ) -> Vector:
        """Fill in the policy's equations at `place`, a stage and a cell, and return the values after its decision."""
        design = self.design
        functions, used = design.functions(place[0], state, observed), np.flatnonzero(offered | self.everywhere)
        rows = np.vstack([functions.take(used, axis=1), design.target(values, payoff, observed)[used]])
        equations.counts[place] = used.size
        if design.survey and used.size:
            seen = observed.coordinates.take(used, axis=1)
            equations.ranges[place] = -seen.min(axis=1), seen.max(axis=1)
            plain = rows[[*range(design.floor_terms), -1]]
            equations.floor[place] = plain @ plain.T
        if self.prior and design.basis == "auto" and self.prior.fitted[place] and used.size and not self.everywhere:
            # Only the sign of the time value matters, so the fit is bent towards where that is in doubt.
            margins = self.prior.weights[place] @ rows[:-1]
            doubt = np.quantile(abs(margins), 0.25) + 1e-12
            rows /= np.sqrt(1 + (margins / doubt) ** 2)
        if design.basis == "orthonormal_hermite":
            equations.policy[place][-1] = rows @ rows[-1]
        else:
            equations.policy[place] = rows @ rows.T
        if self.prior:
            weights, fitted = self.prior.weights[place], self.prior.fitted[place]
        else:
            weights, fitted = _policy_weights(design, equations.policy[place], used.size), _is_fitted(design, used.size)
        estimates = weights @ functions
        if design.survey:
            floor = (
                self.prior.floors[place] if self.prior else _floor_weights(design, equations.floor[place], used.size)
            )
            estimates = np.maximum(estimates, floor @ functions[: floor.size])
        holding = design.holding(estimates, payoff, observed)
        equations.misses[place] = np.sum((values - holding)[used] ** 2)
        if not fitted:
            return values
        return (
            np.maximum(payoff, holding) if self.on_values else np.where(offered & (payoff >= holding), payoff, values)
        )


def _block(design: Design) -> int:
    stages = design.stages
    if design.survey:
        size = min(_SCRIPT_BLOCK_NUMBERS / numbers_a_path(stages), _SCRIPT_BLOCK_NANOSECONDS / stages.step_nanoseconds)
        return power_of_two(size, _FEWEST_PATHS, _MOST_SCRIPT_BLOCK)
    widest = max(stages.last, stages.offsets[-1] / 8)
    return power_of_two(_BLOCK_PATH_STAGES * (1 if design.basis == "auto" else 16) / widest, _FEWEST_PATHS, 65_536)


def _pass_sizes(design: Design, paths: int) -> list[int]:
    """Return the number of paths in each pass.

    The `auto` basis gets steps of policy iteration. A classic basis gets a second pass only to pool its blocks.
    """
    if design.basis != "auto":
        return [paths] * (2 if paths > _block(design) else 1)
    first = min(paths, _FIRST_PASS_BLOCKS * _block(design))
    return [first, max(first, paths // 4), max(first, paths // 4), paths]


def nanoseconds(design: Design, paths: int) -> float:
    """Return the cost of training, by a fit to timings on one core.

    It counts steps, features and Gram matrices for each path, and calls and solves for each block.
    """
    stages, hedge_columns = design.stages, (1 + design.features.shock_count) * design.hedge_terms[1]
    squares, sizes = len(design.terms) ** 2 + hedge_columns**2, _pass_sizes(design, paths)
    a_path = stages.step_nanoseconds + stages.last * (150 + 40 * stages.problem.assets + 0.02 * squares)
    blocks = [math.ceil(size / _block(design)) for size in sizes]
    return sum(sizes) * a_path + design.fits * (2e5 * sum(blocks) + 60 * squares * (blocks[0] + len(sizes)))


def least_nanoseconds(design: Design) -> float:
    """Return the least cost of training. When time is short, training ends after its first pass."""
    return nanoseconds(design, _FEWEST_PATHS) / len(_pass_sizes(design, _FEWEST_PATHS))


def affordable_paths(design: Design, budget: float) -> int:
    paths = _FEWEST_PATHS
    while nanoseconds(design, 2 * paths) < budget and paths < 1 << 26:
        paths *= 2
    return paths


def thinned(design: Design, budget: float) -> Design:
    """Return the design on every second date, or fewer still, if even a small fit on all dates would take too long."""
    while len(rights := design.stages.rights) > 4 and nanoseconds(design, 4 * _FEWEST_PATHS) > budget:
        design = replace(design, stages=replace(design.stages, rights=rights[::-2][::-1]))
    return design


def train(design: Design, paths: int, method: Method, on_values: bool, everywhere: bool, hedged: bool, run: Run) -> Fit:
    """Fit a policy by Longstaff and Schwartz's regression, and improve it by policy iteration while time lasts.

    `on_values` regresses the fitted values of the next stage in place of the cash flows (Tsitsiklis and Van Roy).
    `everywhere` also fits the paths that are out of the money. `hedged` also fits a martingale, and subtracts it from
    what is regressed.
    """

    def report(_equations: Equations) -> None:
        run.report(run.seconds / method.max_seconds)

    fit: Fit | None = None
    for size in _pass_sizes(design, paths):
        task = _Pass(design, method.seed, on_values, everywhere, hedged, fit)
        equations: Equations = run.gather(task, Blocks(range(0, size, _block(design))), report)
        [fit] = run.gather(_Solve(design), [equations])
        if run.expired:
            break
    assert fit is not None
    return fit


@dataclass(frozen=True, eq=False)
class _Solve(Task):
    design: Design

    def __call__(self, equations: Equations) -> list[Fit]:
        design = self.design
        weights, hedges = np.zeros(equations.policy.shape[:3])[:, :, :-1].copy(), list[list[Matrix]]()
        fitted, pooled = np.zeros(equations.counts.shape, bool), np.zeros(equations.hedge.shape[1:])
        floors = np.zeros((*equations.counts.shape, design.hedge_terms[1]))
        for place, count in np.ndenumerate(equations.counts):
            floors[place] = _floor_weights(design, equations.floor[place], count)
            weights[place], fitted[place] = (
                _policy_weights(design, equations.policy[place], count),
                _is_fitted(design, count),
            )
        for stage in reversed(range(len(equations.hedge))):
            pooled = _pooled(design, stage, equations.hedge[stage], pooled)
            hedges.insert(0, [_hedge_weights(design, gram) for gram in pooled])
        noises = np.sqrt(equations.misses.sum(axis=1) / np.maximum(equations.counts.sum(axis=1), 1))
        return [Fit(weights, np.array(hedges), fitted, noises, equations.ranges, floors)]
