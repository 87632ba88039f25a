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
from pricing.risk.accuracy import Measured, without_noise
from pricing.risk.greeks import CERTAIN_BUMP, NOISY_BUMP, SMOOTH_BUMP, axes_of, times_to_feature
from pricing.risk.stencils import Axes, Stencils

# Within this many deviations of one step from the boundary, a path can be exercised on the first date.
_BLURRED_DEVIATIONS = 2.5
# Nearer to 0 than this, a rate earns less carry than a good policy's gap has noise.
_LEAST_RATE = 1e-3
# The value meets the offer with little kink, so a choice bends it as if it were this many times as far away.
_SMOOTH_FEATURES = 4.0


def _distance_to_boundary(stages: Stages, summary: SolutionSummary) -> tuple[float, float]:
    """In the log-spot, at the first date; and the deviation of the step to that date."""
    first = stages.all[1].time
    step = float(stages.model.deviation(first).max())
    if not summary.boundary or summary.boundary[0].time != first:
        return math.inf, step
    return abs(math.log(summary.boundary[0].spot / stages.model.spots[0])), step


def axes_for(stages: Stages, summary: SolutionSummary, is_exact: bool) -> Axes:
    """Unless the martingale `is_exact`, cash flows jump at the boundary, which wider differences average out."""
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
    """One for each of `held`. Those that the stencils lack are 0."""

    def value(shift: Shift) -> Vector:
        return np.array([stages.side * (stages.shifted(shift).value_today or 0.0)])

    found = {}
    if stencils.methods and stages.value_today is not None:
        columns = stencils.samples(today := value(Shift()), lambda point: value(point.shift)).round(9)
        found = {(own.part.name, own.part.index): own for own in without_noise(stencils, columns, today[0])}
    zeros = (Measured(own.part, 0.0, 0.0, own.price, SampleMean(0.0)) for own in held)
    return [found.get((zero.part.name, zero.part.index), zero) for zero in zeros]


def with_boundary_doubt(own: Measured, scale: float, moves_boundary: bool, found: Bracket) -> Measured:
    """A boundary that is off by δ loses δ² of value, which lies within the gap. But a path that a move of the market
    carries over it gains or loses δ. A reverse pass leaves that out, and so does a bump that `moves` the best boundary.

    `scale` is the size of the slope. A script's boundary may be flat, and far off at little loss. Its slopes build up
    while it lives, so they are in doubt as far as its life is.
    """
    is_adjoint = own.part.method == "adjoint"
    doubt = math.sqrt(max(found.policy_gap, 0.0) / own.price) if is_adjoint else 0.0
    if found.life_doubt is not None and (is_adjoint or moves_boundary):
        doubt = max(doubt, found.life_doubt / ERRORS_IN_A_SURE_BOUND)
    return replace(own, other_error=math.hypot(own.other_error, doubt * scale))


def _has_date_limit(figure: Measured, found: Bracket) -> bool:
    """Whether what an American's dates lose of this slope has been measured, and is in its value and its error."""
    return bool(found.between_dates and figure.part.weights)


def _open_gap(figure: Measured, found: Bracket) -> float:
    """The part of the bracket whose slope is not known."""
    if found.exercises_today:
        return 0.0
    return min(max(found.policy_gap, 0.0), found.gap) if _has_date_limit(figure, found) else found.gap


def _rho_of_timing(rho: Measured, stages: Stages, summary: SolutionSummary, found: Bracket) -> float:
    """Rho is in proportion to the time until exercise, so it is in doubt as far as that time is.

    What a wrong time loses is carry, in proportion to the rate. That lies within the gap, or on paths too rare to show
    there, within the error of the policy's table. An American's time is also known only to one date.
    """
    horizon = np.array([stages.problem.horizon])
    log_discount = stages.log_discount(horizon)[0]
    exponent = max(abs(log_discount), float(abs(stages.model.log_growth(horizon) + log_discount).max()))
    loss = 0.0 if found.exercises_today else _open_gap(rho, found) + summary.slack
    by_gap = loss / max(exponent / stages.problem.horizon, _LEAST_RATE)
    has_dates = stages.is_american and (summary.boundary is None or len(summary.boundary) > 1)
    has_dates &= not _has_date_limit(rho, found)
    # The rate may be sent as a discount factor, whose unit is another.
    return max(
        by_gap * rho.part.per_price / stages.problem.horizon, abs(rho.value) / len(stages.rights) if has_dates else 0.0
    )


def _theta_of_waiting(stages: Stages) -> float:
    """Where today's regime is unknown, an American may be exercised as soon as it shows, but ours waits for a date.

    Time that passes shortens that wait, and so adds up to the carry of exercising to theta.
    """
    asset, today = stages.problem.asset, stages.value_today
    if not (
        stages.is_american and today and isinstance(asset, HasTransition) and asset.start_probabilities().max() < 1
    ):
        return 0.0
    forward = State(np.log(stages.model.spots)[:, None] + stages.log_growth[1][:, None])
    return max(today - float(stages.payoff(1, forward)[0]), 0.0) / float(stages.times[1])


def _doubt_of_bracket(
    figure: Measured, is_in_a_rate: bool, stages: Stages, summary: SolutionSummary, found: Bracket
) -> float:
    """As a standard error. What lies between the bounds moves with the market, by its own size over a typical move."""
    per_gap = max(abs(figure.value) / figure.price, figure.part.per_price)
    timing = _rho_of_timing(figure, stages, summary, found) / ERRORS_IN_A_SURE_BOUND if is_in_a_rate else 0.0
    return total_error(timing, _open_gap(figure, found) * per_gap)


def _largest_weight(figure: Measured) -> float:
    return max((abs(weight) for point, weight in figure.part.weights.items() if point.shift), default=0.0)


def _overshoots(pairs: Sequence[tuple[Measured, Measured]], stencils: Stencils, found: Bracket) -> dict[str, float]:
    """By the request's own bumps: what the other choice today would gain at the far end of one, to first order."""
    margin, gains = abs(found.today - found.holding), dict[str, float]()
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
    found: Bracket,
) -> tuple[list[Measured], set[str]]:
    """Those of holding on or of exercising today, with the doubt about which, and what the bracket leaves open.

    The `stencils` give those of exercising. `rates` names those that are slopes in a rate.
    They come with the names of the request's `bumps` that turn today's choice round.
    """
    sensitivities = []
    pairs = list(zip(held, _of_exercise_today(held, stencils, stages), strict=True))
    overshoots = _overshoots(pairs, stencils, found)
    doubt = 1.0 if found.is_undecided else boundary_doubt(stages, summary)
    for holding, exercising in pairs:
        own = exercising if found.exercises_today else holding
        left_open = _doubt_of_bracket(own, own.part.name in rates, stages, summary, found)
        waiting = _theta_of_waiting(stages) if own.part.name == "theta" and not _has_date_limit(own, found) else 0.0
        overshoot = overshoots.get(BUMP_OF_GREEK.get(own.part.name, ""), 0.0) * _largest_weight(holding)
        error = math.hypot(own.other_error, doubt * (holding.value - exercising.value), left_open, overshoot)
        sensitivities.append(replace(own, other_error=total_error(error, waiting)))
    return sensitivities, {bump for bump, gain in overshoots.items() if gain > 0}


def sensitivities_held(
    found: Sequence[Measured],
    inputs: Sequence[Input],
    axes: Axes,
    stages: Stages,
    summary: SolutionSummary,
    bracket: Bracket,
) -> list[Measured]:
    """With the doubts about the policy, or as they are if it exercises today. Any that is of no input is a sum."""
    numbers = {number.pointer: number for number in inputs}

    def doubted(figure: Measured) -> Measured:
        number = numbers.get(figure.part.name)
        scale = abs(figure.value) if number is None or number.is_of_surface else figure.size
        return with_boundary_doubt(figure, scale, number is None or number.fields != ("spot",), bracket)

    # A script may pay later what is chosen today.
    is_script = stages.problem.program is not None
    reads_all = stages.problem.contract.reads_curves
    felt = (
        own
        for own in inputs
        if own.fields == ("spot",)
        or (is_script and (own.is_of_contract or own.place[0] == "rate"))
        or (reads_all and {"dividend_yield", "dividends", "forwards", "quanto"} & set(own.fields))
    )
    today = Stencils({number.pointer: "bump" for number in felt}, axes)
    rates = {
        figure.part.name
        for figure in found
        if {"rate", "dividend_yield", "forwards", "funding_spread"} & set(figure.part.name.split("/"))
    }
    return chosen(list(map(doubted, found)), today, rates, stages, summary, bracket)[0]


def boundary_doubt(stages: Stages, summary: SolutionSummary) -> float:
    """From 0 to 1: how far the dates blur an American's Greeks into those of exercising today."""
    if not stages.is_open_before(stages.all[1].time):
        return 0.0
    distance, step = _distance_to_boundary(stages, summary)
    return max(1 - distance / (_BLURRED_DEVIATIONS * step + 1e-300), 0.0) ** 2


def boundary_notices(stages: Stages, summary: SolutionSummary) -> Iterator[Notice]:
    if boundary_doubt(stages, summary):
        message = "The spot is close to the exercise boundary, where gamma and theta jump, so their errors are wide."
        yield Notice("near_boundary", f"{message} More `exercise.dates` narrow them.")
