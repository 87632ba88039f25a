"""Greeks over a desk's bumps that are too long to hold a policy still. Each moved market gets a new policy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pricing.estimation.interval import SampleMean, noise_of
from pricing.estimation.run import Run
from pricing.market.dates import NO_TIME
from pricing.measures.outcome import Outcome
from pricing.methods.exercise.setup import Setup
from pricing.models.shift import Shift
from pricing.request import GreekName, Method
from pricing.risk.accuracy import Measured, report
from pricing.risk.greeks import NOISY_BUMP, axes_of, stencils_of
from pricing.risk.stencils import Component
from pricing.valuation.fitting import holding
from pricing.valuation.problem import Problem

# Over a bump of this share of the volatility, a policy that is held leaves a Bermudan put's vega about 1% out.
_LONGEST_VOLATILITY_SHARE = 0.1

Pricer = Callable[[Problem, Method], Outcome]


def outrunning_the_policy(setup: Setup, greeks: Sequence[GreekName]) -> list[GreekName]:
    """Return the Greeks whose bumps are too long for the policy to be held.

    There are none for a table with an exact martingale, which is solved again for every bump anyway. A bump of days
    that reaches a choice makes that choice today's, where the policy's error at one spot counts in full.
    """
    problem, moves = setup.problem, setup.problem.greek_moves
    if setup.has_exact_martingale or not any(map(moves.bump_of, greeks)):
        return []
    axes, rights = (
        axes_of(problem, problem.horizon, NOISY_BUMP),
        () if setup.stages.is_american else setup.stages.rights,
    )
    calmest = min(axis.typical_move for axis in axes.volatilities)
    outruns = {
        "vega": (moves.bumps.volatility or 0.0) > _LONGEST_VOLATILITY_SHARE * calmest,
        "rho": (moves.bumps.rate or 0.0) > NOISY_BUMP * axes.rate.scale,
        "theta": bool(moves.bumps.days) and any(0 < time < moves.years + NO_TIME for time in rights),
    }
    return [name for name in greeks if outruns.get(name)]


def _difference(part: Component, prices: dict[Shift, SampleMean]) -> Measured:
    """Return a Greek's component as a weighted sum of the prices in moved markets.

    The prices have their noise in common by replicate, and the rest of their errors are taken as independent.
    """
    terms = [prices[point.shift] * weight for point, weight in part.weights.items()]
    deviations = sum((term.deviations for term in terms), np.zeros_like(prices[Shift()].deviations))
    rest = math.sqrt(sum(max(term.standard_error**2 - noise_of(term.deviations) ** 2, 0.0) for term in terms))
    value, size = sum(term.mean for term in terms), abs(prices[Shift()].mean)
    return Measured(part, value, noise_of(deviations), size, other_error=rest, deviations=deviations)


def with_repriced(base: Outcome, names: Sequence[GreekName], setup: Setup, price: Pricer, run: Run) -> Outcome:
    """Return `base` with the named Greeks added or replaced, each found by pricing its moved markets afresh."""
    problem, method = setup.problem, setup.method.without_greeks()
    if base.price.variance:  # The same paths make most of the noise cancel.
        method = method.but(paths=base.paths, abs_tolerance=None, rel_tolerance=None)
    stencils = stencils_of(dict.fromkeys(names, "bump"), axes_of(problem, problem.horizon, NOISY_BUMP))
    stencils, prices = stencils.with_fits(problem, run), {Shift(): base.price}

    def price_after(shift: Shift) -> SampleMean:
        model = holding(problem.model.shifted(shift), stencils.fits)
        return price(replace(problem.under(shift, model), model=model), method).price

    with run.in_parts():
        for done, shift in enumerate(stencils.shifts):
            with run.sparing(1 - 1 / (len(stencils.shifts) - done)):
                prices[shift] = run.step(partial(price_after, shift))
    greeks, _ = report([_difference(part, prices) for part in stencils.parts], names, problem.assets)
    return replace(base, greeks=(base.greeks or {}) | greeks)
