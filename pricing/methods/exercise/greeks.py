"""Greeks of an exercise policy. An optimal policy need not move with the market, to first order."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.estimation.interval import ERRORS_IN_A_SURE_BOUND, SampleMean, total_error
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.solution import SolutionSummary
from pricing.methods.exercise.stages import Stages, State
from pricing.models.inputs import Input
from pricing.models.protocols import HasTransition
from pricing.models.shift import Shift
from pricing.request import BUMP_OF_GREEK
from pricing.risk.accuracy import Measured, largest, without_noise
from pricing.risk.greeks import CERTAIN_BUMP, NOISY_BUMP, SMOOTH_BUMP, axes_of, times_to_feature
from pricing.risk.stencils import Axes, Stencils

# Within this many deviations of one step from the boundary, a path can be exercised on the first date.
_BLURRED_DEVIATIONS = 2.5
# Nearer to 0 than this, a rate earns less carry than a good policy's gap has noise.
_LEAST_RATE = 1e-3
# The value meets the offer with little kink, so for the size of bumps a choice counts as this many times as far away.
_SMOOTH_FEATURES = 4.0


def _distance_to_boundary(stages: Stages, summary: SolutionSummary) -> tuple[float, float]:
    """Return the log-spot's distance to the boundary on the first date, and the deviation of the step to that date."""
    first = stages.all[1].time
    step = float(stages.model.deviation(first).max())
    if not summary.boundary or summary.boundary[0].time != first:
        return math.inf, step
    return abs(math.log(summary.boundary[0].spot / stages.model.spots[0])), step


def axes_for(stages: Stages, summary: SolutionSummary, is_exact: bool) -> Axes:
    """Return the axes along which the market is bumped.

    Unless the martingale `is_exact`, cash flows jump at the boundary, and wider differences average that out.
    """
    problem, (distance, step) = stages.problem, _distance_to_boundary(stages, summary)
    bump = CERTAIN_BUMP if problem.is_certain else SMOOTH_BUMP if is_exact else NOISY_BUMP
    if problem.program:
        times = times_to_feature(problem, summary.early_choices)
        if problem.contract.is_continuous():
            return axes_of(problem, np.minimum(_SMOOTH_FEATURES * times, problem.horizon), bump)
        return replace(axes_of(problem, times, bump), jump=problem.unseen)
    axes = axes_of(problem, problem.horizon, bump, stages.first_fixed_time)
    # The price bends sharply at the boundary, so the spot must not be moved across it.
    spots = tuple(replace(axis, scale=min(axis.scale, 2 * max(distance, step) or axis.scale)) for axis in axes.spots)
    # Time runs back by stretching what lies before the first fixed time, which should not be more than doubled.
    time = replace(axes.time, scale=min(axes.time.scale, stages.first_fixed_time / (2 * bump)))
    return replace(axes, spots=spots, time=time)


def _of_exercise_today(held: Sequence[Measured], stencils: Stencils, stages: Stages) -> list[Measured]:
    """Return the slope of exercising today for each slope in `held`. A slope that the stencils lack is 0."""

    def value(shift: Shift) -> Vector:
        return np.array([stages.side * (stages.shifted(shift).value_today or 0.0)])

    slopes_by_part = {}
    if stencils.methods and (stages.value_today is not None or stages.problem.is_certain):
        columns = stencils.samples(today := value(Shift()), lambda point: value(point.shift)).round(9)
        slopes_by_part = {
            (slope.part.name, slope.part.index): slope for slope in without_noise(stencils, columns, today[0])
        }
    zeros = (Measured(slope.part, 0.0, 0.0, slope.price, SampleMean(0.0)) for slope in held)
    return [slopes_by_part.get((zero.part.name, zero.part.index), zero) for zero in zeros]


def with_boundary_doubt(slope: Measured, scale: float, moves_boundary: bool, bracket: Bracket) -> Measured:
    """Return the slope with its error widened for a misplaced exercise boundary.

    A boundary that is off by δ loses δ² of value, which lies within the gap. But a path that a move of the market
    carries over the boundary gains or loses δ. A reverse pass leaves that out, and so does a bump that moves the best
    boundary (`moves_boundary`).

    `scale` is the size of the slope. A script's boundary may be flat, and far off at little loss. A script's slopes
    build up while it lives, so they are in doubt as far as its life is.
    """
    is_adjoint = slope.part.method == "adjoint"
    doubt = math.sqrt(max(bracket.policy_gap, 0.0) / slope.price) if is_adjoint else 0.0
    if bracket.life_doubt is not None and (is_adjoint or moves_boundary):
        doubt = max(doubt, bracket.life_doubt / ERRORS_IN_A_SURE_BOUND)
    return replace(slope, other_error=math.hypot(slope.other_error, doubt * scale))


def _has_date_limit(figure: Measured, bracket: Bracket) -> bool:
    """Whether what an American's dates lose of this slope has been measured, and is in its value and its error."""
    return bool(bracket.between_dates and figure.part.weights)


def _open_gap(figure: Measured, bracket: Bracket) -> float:
    """Return the part of the bracket's width whose slope is not known."""
    if bracket.exercises_today:
        return 0.0
    return min(max(bracket.policy_gap, 0.0), bracket.gap) if _has_date_limit(figure, bracket) else bracket.gap


def _rho_of_timing(rho: Measured, stages: Stages, summary: SolutionSummary, bracket: Bracket) -> float:
    """Return a bound on the error in rho that comes from doubt about the time until exercise.

    Rho is in proportion to that time. What a wrong time loses is carry, in proportion to the rate. That lies within the
    gap, or on paths too rare to show there, within the error of the policy's table. An American's time is also known
    only to one date.
    """
    horizon = np.array([stages.problem.horizon])
    log_discount = stages.log_discount(horizon)[0]
    exponent = max(abs(log_discount), float(abs(stages.model.log_growth(horizon) + log_discount).max()))
    loss = 0.0 if bracket.exercises_today else _open_gap(rho, bracket) + summary.slack
    by_gap = loss / max(exponent / stages.problem.horizon, _LEAST_RATE)
    has_dates = stages.is_american and (summary.boundary is None or len(summary.boundary) > 1)
    has_dates &= not _has_date_limit(rho, bracket)
    # The rate may be sent as a discount factor, which has another unit.
    return max(
        by_gap * rho.part.per_price / stages.problem.horizon, abs(rho.value) / len(stages.rights) if has_dates else 0.0
    )


def _theta_of_waiting(stages: Stages) -> float:
    """Return a bound on the error in theta that comes from waiting for the first date.

    Where today's regime is unknown, an American may be exercised as soon as the regime shows, but our policy waits for
    a date. Time that passes shortens that wait, and so adds up to the carry of exercising to theta.
    """
    asset, today = stages.problem.asset, stages.value_today
    if not (
        stages.is_american and today and isinstance(asset, HasTransition) and asset.start_probabilities().max() < 1
    ):
        return 0.0
    forward = State(np.log(stages.model.spots)[:, None] + stages.log_growth[1][:, None])
    return max(today - float(stages.payoff(1, forward)[0]), 0.0) / float(stages.times[1])


def _doubt_of_bracket(
    figure: Measured, is_in_a_rate: bool, stages: Stages, summary: SolutionSummary, bracket: Bracket
) -> float:
    """Return the standard error that the bracket's width adds to a slope.

    What lies between the bounds moves with the market, and is taken to change by its whole size over a typical move.
    """
    per_gap = max(abs(figure.value) / figure.price, figure.part.per_price)
    timing = _rho_of_timing(figure, stages, summary, bracket) / ERRORS_IN_A_SURE_BOUND if is_in_a_rate else 0.0
    return total_error(timing, _open_gap(figure, bracket) * per_gap)


def _largest_weight(figure: Measured) -> float:
    return max((abs(weight) for point, weight in figure.part.weights.items() if point.shift), default=0.0)


def _overshoots(pairs: Sequence[tuple[Measured, Measured]], stencils: Stencils, bracket: Bracket) -> dict[str, float]:
    """Return, for each bump that the request sets, what the other choice today gains at its far end, to first order."""
    margin, gains = abs(bracket.today - bracket.holding), dict[str, float]()
    for holding, exercising in pairs:
        name, weight = holding.part.name, _largest_weight(holding)
        if name != "gamma" and stencils.axes.moves.bump_of(name) and weight:
            move = abs(holding.value - exercising.value) / (weight if name == "theta" else 2 * weight)
            gains[BUMP_OF_GREEK[name]] = max(gains.get(BUMP_OF_GREEK[name], 0.0), move - margin)
    return gains


def chosen(
    held: Sequence[Measured],
    stencils: Stencils,
    rates: Collection[str],
    stages: Stages,
    summary: SolutionSummary,
    bracket: Bracket,
) -> tuple[list[Measured], set[str]]:
    """Return the slopes of today's choice, and the names of the request's `bumps` that turn that choice round.

    `held` has the slopes of holding on, and the `stencils` give the slopes of exercising today. The errors allow for
    doubt about the choice, and for what the bracket leaves open. `rates` names the slopes that are in a rate.
    """
    sensitivities = []
    pairs = list(zip(held, _of_exercise_today(held, stencils, stages), strict=True))
    overshoots = _overshoots(pairs, stencils, bracket)
    doubt = 1.0 if bracket.is_undecided or bracket.is_tied else boundary_doubt(stages, summary)
    for holding, exercising in pairs:
        slope = exercising if bracket.exercises_today else holding
        if bracket.is_tied:  # The price has a kink wherever the slopes of the two choices differ.
            slope = replace(slope, truncation=largest([slope.truncation, SampleMean(holding.value - exercising.value)]))
        left_open = _doubt_of_bracket(slope, slope.part.name in rates, stages, summary, bracket)
        waiting = (
            _theta_of_waiting(stages) if slope.part.name == "theta" and not _has_date_limit(slope, bracket) else 0.0
        )
        overshoot = overshoots.get(BUMP_OF_GREEK.get(slope.part.name, ""), 0.0) * _largest_weight(holding)
        error = math.hypot(slope.other_error, doubt * (holding.value - exercising.value), left_open, overshoot)
        sensitivities.append(replace(slope, other_error=total_error(error, waiting)))
    return sensitivities, {bump for bump, gain in overshoots.items() if gain > 0}


def sensitivities_held(
    slopes: Sequence[Measured],
    inputs: Sequence[Input],
    axes: Axes,
    stages: Stages,
    summary: SolutionSummary,
    bracket: Bracket,
) -> list[Measured]:
    """Return the sensitivities of holding on, with the doubts about the policy, or else those of exercising today.

    A slope whose name is not that of an input is a sum of sensitivities.
    """
    numbers = {number.pointer: number for number in inputs}

    def doubted(figure: Measured) -> Measured:
        number = numbers.get(figure.part.name)
        scale = abs(figure.value) if number is None or number.is_of_surface else figure.size
        return with_boundary_doubt(figure, scale, number is None or number.fields != ("spot",), bracket)

    # A script may pay later what is chosen today.
    is_script = stages.problem.program is not None
    reads_curves = stages.problem.contract.reads_curves
    inputs_of_exercise = (
        number
        for number in inputs
        if number.fields == ("spot",)
        or (is_script and (number.is_of_contract or number.place[0] == "rate"))
        or (reads_curves and {"dividend_yield", "dividends", "forwards", "quanto"} & set(number.fields))
    )
    today = Stencils({number.pointer: "bump" for number in inputs_of_exercise}, axes)
    rates = {
        figure.part.name
        for figure in slopes
        if {"rate", "dividend_yield", "forwards", "funding_spread"} & set(figure.part.name.split("/"))
    }
    return chosen(list(map(doubted, slopes)), today, rates, stages, summary, bracket)[0]


def boundary_doubt(stages: Stages, summary: SolutionSummary) -> float:
    """Return how far, from 0 to 1, the dates blur an American's Greeks into the Greeks of exercising today."""
    if not stages.is_open_before(stages.all[1].time):
        return 0.0
    distance, step = _distance_to_boundary(stages, summary)
    return max(1 - distance / (_BLURRED_DEVIATIONS * step + 1e-300), 0.0) ** 2


def boundary_notices(stages: Stages, summary: SolutionSummary) -> Iterator[Notice]:
    if boundary_doubt(stages, summary):
        message = "The spot is close to the exercise boundary, where gamma and theta jump, so their errors are wide."
        yield Notice("near_boundary", f"{message} More `exercise.dates` narrow them.")
