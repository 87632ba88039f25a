"""The two sources of slopes, bumps and reverse passes. Both serve Greeks and sensitivities alike.

More paths cut noise, more levels cut step bias, and a new start with narrower bumps or smoothing cuts their bias.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.interval import ERRORS_IN_A_BOUND, ROUNDING, SampleMean, student, total_error
from pricing.estimation.levels import Extrapolation, Levels
from pricing.estimation.rule import Target
from pricing.estimation.simulation import Simulation, start, work_of
from pricing.estimation.unseen import unseen_part
from pricing.measures.adjoint_run import AdjointRun
from pricing.measures.group import Group, Value
from pricing.request import Method
from pricing.risk.accuracy import DEFAULT_TOLERANCE, Measured, largest, narrowed
from pricing.risk.greeks import widened
from pricing.risk.stencils import Component, Stencils
from pricing.sampling.nets import REPLICATES

# A source of Greeks can expect the work of one core for this share of `max_seconds`.
_SHARE_OF_TIME = 0.5
# A new start must have time for this many times the work that it throws away.
_CATCHING_UP = 4
_REST_STREAM = 14
# A path that is too rare to have come up lies about 4 deviations out, where a score is up to 4² times its usual size.
_RARE_SCORE = 16

Action = Callable[[], None]


class Slopes(ABC):
    """Figures that come from the same simulations."""

    def __init__(self, group: Value) -> None:
        self._group, self._tolerance = group, group.method.greeks_tolerance or DEFAULT_TOLERANCE

    @property
    @abstractmethod
    def levels(self) -> Levels: ...

    @property
    def simulations(self) -> list[Simulation]:
        """All the simulations, with the base first."""
        return self.levels.simulations

    @abstractmethod
    def measured(self) -> list[Measured]: ...

    @abstractmethod
    def noises(self) -> dict[Simulation, Vector]:
        """The standard error that each simulation adds to every figure."""

    @abstractmethod
    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        """The samples in a run of so many paths: of the simulations that only measure a bias, and of the base."""

    @abstractmethod
    def narrowing(self, figures: Sequence[Measured]) -> Action | None:
        """An action that starts again with less truncation or smoothing, or None if that is not called for."""

    def refine(self) -> None:
        self.levels.refine(self._group.run)

    def new_starts(self, figures: Sequence[Measured]) -> list[Target]:
        if (narrow := self.narrowing(figures)) is None:
            return []
        seconds = sum(level.least_seconds for level in self.simulations) + 1e-9 * _CATCHING_UP * work_of(
            self.simulations
        )
        return [Target.of_action(narrow)] if self._group.run.has_time_for(seconds) else []

    def targets(self) -> list[Target]:
        figures = self.measured()
        return self.new_starts(figures) + self.targets_of(figures, self.noises(), self._tolerance)

    def targets_of(
        self, figures: Sequence[Measured], noises: Mapping[Simulation, Vector], tolerance: float
    ) -> list[Target]:
        """A target for each figure's noise, and one for its step bias if the levels can be refined.

        If time is short, each figure has an equal share of it.
        """
        quantile, varies = student(self._group.method.confidence), self._group.price().effective_size > 0
        targets = list[Target]()
        for row, figure in enumerate(figures):
            allowed, by_level = tolerance * figure.size, {s: quantile * float(e[row]) for s, e in noises.items()}
            # The noise is cut further to make up for the rest of the error, as far as twice the paths can do that.
            rest = min(figure.error**2 - figure.noise**2, allowed**2 / 2)
            targets.append(
                Target(math.sqrt(allowed**2 - rest) * quantile, by_level, has_variation=varies, priority=len(figures))
            )
            if self.levels.can_refine:
                targets.append(Target(allowed, {}, figure.proven_step_bias, figure.proven_step_bias, self.refine))
        return targets

    def shortfall(self) -> float:
        """How many times too large the worst noise still is."""
        return max(figure.noise / (self._tolerance * figure.size + 1e-300) for figure in self.measured())


class Subject(NamedTuple):
    """What some slopes are of: a group's value, or one of its trades."""

    price: SampleMean
    size: float
    """The size that the errors of the slopes are judged against, as in `Value.size`."""
    jump: float
    """About the most by which a bump can make one path's payoff jump, as in `Axes.jump`."""
    whole_step_bias: float
    number: int = 0
    """The subject's place in each of the stencils' columns, which have one for every subject."""


def rest_of(levels: Levels, method: Method) -> Simulation:
    """A simulation like the base of these levels, on other paths, for the `rest` of some stencils.

    Across discontinuities the `rest` has half the cost and a twentieth of the variance, so it needs far fewer paths.
    """
    integrand = levels.base.integrand
    return Simulation(replace(integrand, source=replace(integrand.source, stream=_REST_STREAM)), method.confidence)


class BumpedSlopes(Slopes):
    """Slopes by bumps, which share their revaluations. They have separate levels, on the price's random numbers."""

    def __init__(
        self, group: Value, stencils: Stencils, levels_for: Callable[[Stencils], Levels], subjects: int = 1
    ) -> None:
        """`subjects` is how many values the slopes are of. The first of them is the group's value."""
        super().__init__(group)
        self._levels_for, self._subjects = levels_for, subjects
        self._begin(widened(stencils, self._paths_in_reach(levels_for(stencils).base.integrand.path_nanoseconds)))

    def _begin(self, stencils: Stencils) -> None:
        self.stencils = stencils.with_fits(self._group.problem, self._group.run)
        self._levels, self._read_at = self._levels_for(self.stencils), lru_cache(maxsize=1)(self._read_group)
        self._whole_path_nanoseconds = self._levels.base.integrand.path_nanoseconds
        self._rest = self._group.rest_of(self.stencils) if self._levels.borrows_bias else None
        if self._rest:
            self._levels = self._levels_for(replace(self.stencils, share="inner"))

    @property
    def levels(self) -> Levels:
        return self._levels

    @property
    def simulations(self) -> list[Simulation]:
        return [*self.levels.simulations, *filter(None, [self._rest])]

    def _paths_in_reach(self, path_nanoseconds: float) -> float:
        """How many paths the run can expect. The cost model says, so that bumps do not depend on the machine's load."""
        method = self._group.method
        return method.paths or _SHARE_OF_TIME * 1e9 * method.max_seconds / path_nanoseconds

    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        return self.levels.sizes_for(paths)

    def _on_base(self, column: int, part: Component, subject: Subject) -> SampleMean:
        """A slope's mean on the base grid, with allowances for four things that its sample may lack.

        They are a discontinuity that no bump has crossed, a kink that no path has passed, the price's own rare events,
        and jumps of the model that fall within the bump. `part.per_price` is the slope that a typical move of the input
        would turn into one unit of price.
        """
        base, axes, price, size = self.levels.base, self.stencils.axes, subject.price, subject.size
        weight = max(map(abs, part.weights.values()), default=0.0)
        input_axis = axes.inputs[part.name][1] if part.name in axes.inputs else None
        # A path that a bump carries over a discontinuity adds its height times the difference's weight. A likelihood
        # ratio moves no path, and multiplies that height by a score instead. A smooth input reaches no condition.
        if part.method == "likelihood_ratio":
            of_crossing = subject.jump * part.per_price * _RARE_SCORE
        else:
            of_crossing = 0.0 if input_axis and input_axis.is_smooth else subject.jump * weight
        unseen = max(size * part.per_price, of_crossing) if price.standard_error else 0.0
        # If only the rounding of a difference varies, every path has had the same slope, and none has passed a kink.
        is_uniform = base.tally.extent(base.integrand.value_columns + column) <= ROUNDING * size * weight
        mean = base.read_extra(column, unseen, jumps=True, unhit_term_size=unseen if is_uniform else 0.0)
        # The price may have gone on to far more paths, and have met rare events that the bumps have not.
        mean = mean.widened(
            max(base.integrand.rare_event_allowance(base.samples) - price.allowance, 0.0) * part.per_price
        )
        # Theta feels only the model's jumps within its step, and the slope in their size only those that a bump takes
        # across a level. The bump is about 1 / weight long, so a path meets such a jump with the chance rate / weight.
        events = axes.arrivals if part.name == "theta" and weight else ()
        if input_axis:
            events = ((input_axis.crossings, base.tally.extent(0)),)
        return mean.widened(weight * sum(unseen_part(rate / weight, base.samples) * effect for rate, effect in events))

    def _extrapolated(self, column: int, part: Component, subject: Subject) -> Extrapolation:
        figure, levels = self.levels.read(self._on_base(column, part, subject), column), self.levels
        if self._rest:
            rest = self._rest.read_extra(column, jumps=True)
            figure = replace(figure, value=figure.value + rest, noises=figure.noises | {self._rest: rest.half_width})
        per_price = max(abs(figure.value.mean) / subject.size, part.per_price)
        if self._group.problem.nested:
            # Few inner paths blur the payoff's kink, and a slope can then stall while the price moves on.
            return figure.as_biased_as(levels.read(levels.base.read()), per_price)
        return replace(figure, bias_bound=subject.whole_step_bias * per_price) if levels.borrows_bias else figure

    def read(self, subject: Subject, rows: Iterable[int]) -> tuple[list[Measured], dict[Simulation, Vector]]:
        """The figures of these `rows` of the stencils' parts, and the standard error that each simulation adds."""
        quantile, checked = student(self._group.method.confidence), self._rest or self.levels.base
        figures, noises = list[Measured](), {level: list[float]() for level in self.simulations}
        for row in rows:
            part = self.stencils.parts[row]
            column, *checks = (
                self._subjects * k + subject.number for k in (row, *self.stencils.truncation_columns[row])
            )
            extrapolation = self._extrapolated(column, part, subject)
            truncation = largest(map(checked.read_extra, checks))
            # What the price has not seen, such as a rare jump, its slopes have not seen either.
            other_error = total_error(0.0, extrapolation.bias_bound, subject.price.allowance * part.per_price)
            noise = math.hypot(*extrapolation.noises.values()) / quantile
            figure = Measured(part, extrapolation.value.mean, noise, subject.size, truncation, other_error)
            figures.append(
                replace(figure, deviations=extrapolation.value.deviations, proven_step_bias=extrapolation.proven_bias)
            )
            for level, by_figure in noises.items():
                by_figure.append(extrapolation.noises[level] / quantile)
        return figures, {level: np.array(by_figure) for level, by_figure in noises.items()}

    def _read_group(self, _sizes: tuple[int, ...], _price: float) -> tuple[list[Measured], dict[Simulation, Vector]]:
        group = self._group
        subject = Subject(group.price(), group.size(), self.stencils.axes.jump, group.whole_step_bias())
        return self.read(subject, range(len(self.stencils.parts)))

    def _latest(self) -> tuple[list[Measured], dict[Simulation, Vector]]:
        return self._read_at(tuple(simulation.samples for simulation in self.simulations), self._group.price().mean)

    def measured(self) -> list[Measured]:
        return self._latest()[0]

    def noises(self) -> dict[Simulation, Vector]:
        return self._latest()[1]

    def narrowing(self, figures: Sequence[Measured]) -> Action | None:
        base = self.levels.base
        paths_left = max(self._paths_in_reach(self._whole_path_nanoseconds) - base.paths, base.paths)
        if (finer := narrowed(self.stencils, figures, self._tolerance, math.sqrt(base.paths / paths_left))) is None:
            return None

        def narrow() -> None:
            self._begin(finer)
            start(self.simulations, self._group.run)

        return narrow


class AdjointSlopes(Slopes):
    """Slopes by a reverse pass. Its rows are the figures, unless they are to be `converted`."""

    def __init__(
        self,
        group: Group,
        adjoint: AdjointRun,
        parts: Sequence[Component],
        doubts_of_fits: Callable[[Vector], Vector],
        converted: Callable[[Matrix], Matrix] | None = None,
    ) -> None:
        super().__init__(group)
        self._adjoint, self._parts, self._doubts_of_fits, self._converted = adjoint, parts, doubts_of_fits, converted

    @property
    def levels(self) -> Levels:
        return self._adjoint.levels

    @property
    def simulations(self) -> list[Simulation]:
        return self._adjoint.simulations

    def refine(self) -> None:
        self._adjoint.refine()

    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        base, *others = self.simulations
        samples = -(-base.source.samples_for(paths) // REPLICATES) * REPLICATES
        return self.levels.measuring_sizes(samples, others), {base: samples}

    def noises(self) -> dict[Simulation, Vector]:
        """The standard error that each simulation adds to every row, before any conversion."""
        return self._adjoint.read().noises

    def measured(self) -> list[Measured]:
        reading, size = self._adjoint.read(self._converted), self._group.size()
        per_price = np.array([part.per_price for part in self._parts])
        doubts = [reading.biases, self._doubts_of_fits(reading.values), self._adjoint.unseen * per_price]
        if self._adjoint.integrand.plan.slopes_borrow_bias:
            step_bias = self._group.whole_step_bias() * np.maximum(abs(reading.values) / size, per_price)
            doubts.append(step_bias / ERRORS_IN_A_BOUND)
        others = np.linalg.norm(doubts, axis=0)
        noises = np.linalg.norm(list(reading.noises.values()), axis=0)
        columns = zip(
            reading.values.tolist(), noises.tolist(), others.tolist(), reading.proven_biases.tolist(), strict=True
        )
        return [
            Measured(part, value, noise, size, other_error=other, deviations=deviations, proven_step_bias=proven)
            for part, (value, noise, other, proven), deviations in zip(
                self._parts, columns, reading.deviations, strict=True
            )
        ]

    def narrowing(self, figures: Sequence[Measured]) -> Action | None:
        """An action that narrows the smoothing, if its bias calls for that.

        Sensitivities have no tolerance, so they pass no figures and allow no bias.
        """
        return self._adjoint.narrowing(
            np.array([self._tolerance * figure.size for figure in figures]) if figures else 0.0
        )
