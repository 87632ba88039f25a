"""The sensitivities of a simulated price: by reverse passes where those are sound, and else by bumps.

They have no tolerance. They get the price's paths, and what else they need within a multiple of the price's work.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.rule import converge, fill, sizes_within
from pricing.estimation.run import Report, Run, unheard
from pricing.estimation.simulation import Simulation, start
from pricing.methods.sensitivities.adjoint_run import AdjointRun
from pricing.models.inputs import Input
from pricing.request import Method
from pricing.result import Sensitivity
from pricing.risk.accuracy import Measured, SimulatedGreeks
from pricing.risk.adjoint import by_inputs, doubt_of_fits
from pricing.risk.stencils import Axes
from pricing.sampling.nets import REPLICATES

# Beyond the price's own paths, the finer grids and the check on the smoothing get this share of their work.
_SHARE_FOR_BIAS = 0.1
# This much work is hardly noticed. It goes to a price that needed few paths, as when a control variate took its noise.
FREE_NANOSECONDS = 6e7


def _shares(noises: Mapping[Simulation, Vector]) -> dict[Simulation, float]:
    """Of a figure's variance, on average."""
    variances = np.square(list(noises.values()))
    return dict(zip(noises, (variances / (variances.sum(axis=0) + 1e-300)).mean(axis=1).tolist(), strict=True))


def _work(simulations: Sequence[Simulation]) -> float:
    return sum(simulation.samples * simulation.sample_cost for simulation in simulations)


class Budget:
    """What the sensitivities may take, given what the price took."""

    def __init__(
        self, price_levels: Levels, corrections: int, method: Method, run: Run, paths: int = 0, free: float = 1.0
    ) -> None:
        """On so many `paths`, or else on the price's. The `free` work is a multiple of the usual."""
        self._free = FREE_NANOSECONDS * free
        self._run, self._is_fixed, self._paths = run, bool(method.paths), paths or price_levels.base.paths
        self._beside_base = _work(price_levels.simulations[1 : 1 + corrections]) / _work([price_levels.base])

    def spend(
        self, simulations: Sequence[Simulation], noises: Callable[[], Mapping[Simulation, Vector]], report: Report
    ) -> None:
        """The first is the base."""
        base = simulations[0]
        samples = max(-(-self._paths // (base.source.paths_a_sample * REPLICATES)) * REPLICATES, base.samples)
        allowed = max(samples * base.sample_cost * (1 + max(self._beside_base, _SHARE_FOR_BIAS)), self._free)

        def watch() -> None:
            report(min(_work(simulations) / allowed, 1.0))

        fill({base: samples}, self._run, watch, watch)
        for share in (0.5, 1.0):  # the first samples of a correction show its variance only roughly
            shares = {s: own for s, own in _shares(noises()).items() if s is not base or not self._is_fixed}
            fill(sizes_within(shares, share * (allowed - _work(simulations))), self._run, watch, watch)


def by_adjoint(
    adjoint: AdjointRun,
    inputs: Sequence[Input],
    axes: Axes,
    budget: Budget,
    size: float,
    run: Run,
    report: Report = unheard,
) -> list[Measured]:
    """`size` is that of the price."""
    while True:
        budget.spend(adjoint.simulations, lambda: adjoint.read().noises, report)
        if not (narrow := adjoint.narrowing()) or not run.has_time_for(2e-9 * _work(adjoint.simulations)):
            break
        narrow()
    model, unseen = adjoint.integrand.plan.problem.model, adjoint.unseen
    found = adjoint.read(partial(by_inputs, rows=adjoint.integrand.rows, model=model, inputs=inputs, run=run))
    biases = np.hypot(found.bias, doubt_of_fits(model, inputs, found.means)).tolist()
    parts = (axes.component_of(number.pointer, "adjoint") for number in inputs)
    columns = zip(parts, found.means.tolist(), found.noise.tolist(), biases, found.deviations, strict=True)
    return [
        Measured(part, mean, noise, size, SampleMean(0.0), math.hypot(bias, unseen * part.per_price), deviations=own)
        for part, mean, noise, bias, own in columns
    ]


def by_bumps(
    bumps: SimulatedGreeks,
    corrections: int,
    budget: Budget,
    price: SampleMean,
    size: float,
    run: Run,
    report: Report = unheard,
) -> list[Measured]:
    """On as many corrections as the price came to have."""
    start(bumps.levels.simulations, run)
    converge(lambda: bumps.bump_targets(bumps.measured(price, size)), run)
    while len(bumps.levels.corrections) < corrections and bumps.levels.can_refine and not run.expired:
        bumps.levels.refine(run)
    budget.spend(bumps.levels.simulations, lambda: bumps.noises(price, size), report)
    return bumps.measured(price, size)


def written(found: Sequence[Measured], inputs: Sequence[Input], kinked: bool) -> tuple[list[Sensitivity], list[Notice]]:
    """In the order of the inputs. See `report` for `kinked`."""
    by_pointer = {own.part.name: own for own in found}
    undefined = [own.part.name for own in found if own.is_undefined or (kinked and own.is_truncated())]
    listed = [
        Sensitivity(
            input=(own := by_pointer[number.pointer]).part.name,
            estimate=own.value + 0.0,
            standard_error=max(own.error, own.size) if number.pointer in undefined else own.error,
            method="adjoint" if own.part.method == "adjoint" else "bump",
            error_parts=own.error_parts(number.pointer in undefined),
        )
        for number in inputs
    ]
    message = "The price has a kink or a jump at today's market, so it has no slope in: {}. Do not hedge by these."
    return listed, [Notice("sensitivity_undefined", message.format(", ".join(undefined)))] if undefined else []
