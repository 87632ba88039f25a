"""The choices behind a bracket: their defaults, what the time allowed can pay for, and how to make them finer."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.contracts.early_exercise import EarlyExercise
from pricing.errors import Notice, refuse
from pricing.estimation.run import Run
from pricing.estimation.simulation import Source
from pricing.limits import MAX_EXERCISE_DATES, MAX_NUMBERS_A_PATH, MAX_SECONDS, MAX_STATE_WITH_CHOICES
from pricing.methods.exercise import quadrature, table, training
from pricing.methods.exercise.date_limit import DateLimit, measured_dates
from pricing.methods.exercise.knots import Knots
from pricing.methods.exercise.regression import Design, Fit
from pricing.methods.exercise.script_features import RawFeatures, Survey
from pricing.methods.exercise.script_stages import ScriptStages
from pricing.methods.exercise.solution import Solution
from pricing.methods.exercise.stages import Stages, american_dates
from pricing.methods.exercise.survey import SurveyTask
from pricing.methods.exercise.upper import FEWEST_INNER_PATHS, policy_gap_valuations
from pricing.methods.least_time import LeastTime, of_exercise
from pricing.models.inputs import Input
from pricing.request import Exercise, GreekName, Method, Reduction
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import allows_single
from pricing.valuation.problem import Problem

_FIRST_DATES = 16
# Beyond this a regression's errors, one a date, outgrow what the dates gain.
_MOST_REGRESSION_DATES = 256
# Up to this many dates a regression can afford more training and inner paths.
_FEW_DATES = 16
# The numbers of inner paths, with few dates and with many. Their noise adds to the gap, from which a script's slopes
# take their doubt.
_INNER_PATHS, _SCRIPT_INNER_PATHS = (512, 128), (1_024, 512)
# A note on several assets is hedged well enough by its cliff to need half as many inner paths, and needs the outer
# paths more.
_CLIFF_INNER_PATHS = (1_024, 256)
_MOST_LEAVES, _DEFAULT_LEAVES = 300_000, 20_000
_MOST_INNER_NUMBERS = 31_250
_HIGHEST_EFFORT = 3
# A script's coordinates are not made for its payoff, so it gets a higher degree, as far as so many terms allow.
_SCRIPT_DEGREE, _SCRIPT_TERMS = 8, (100, 200, 300, 400)
# A tabulated hedge errs by a power of the step. With this many steps, a Bermudan's gap mostly meets the default
# tolerance.
_HEDGED_STEPS = 48
# A table's entries go to its dates or to its knots. Under Heston, fewer knots than this lose more than the dates gain.
_FEWEST_KNOTS_PER_DEVIATION = 0.7
# Shares of `max_seconds` for training, for a setup's first paths, and for one block of the dual's inner simulations.
_TRAINING_SHARE, _FIRST_SHARE, _BLOCK_SHARE = 0.3, 0.4, 0.06
REVALUATIONS_A_GREEK, _FIRST_BLOCKS = 4, 5


def check_script(stages: ScriptStages, options: Exercise) -> None:
    usable = {
        "basis": ("auto", "features"),
        "regression": ("cash_flows",),
        # For an issuer the dual is the lower bound, which every result has.
        "upper_bound": ("auto", "martingale", "andersen_broadie", *["none"] * (stages.side > 0)),
    }
    for name, values in usable.items():
        if getattr(options, name) not in values:
            raise refuse(f"/method/exercise/{name}", f"For this script use one of: {', '.join(values)}.")
    if len(stages.rights) > MAX_EXERCISE_DATES:
        raise refuse("/contract/events", f"At most {MAX_EXERCISE_DATES:,} dates may have a choice. Use fewer.")
    if stages.program.lasting > (most := min(MAX_STATE_WITH_CHOICES, MAX_NUMBERS_A_PATH // stages.last)):
        limit = f"With choices on these dates, at most {most:,} of its numbers may depend on the path."
        raise refuse("/contract/state", f"{limit} Keep running totals in place of long lists.")


@dataclass(frozen=True)
class Setup:
    """All the choices behind one bracket.

    What the caller fixed in `method` stays. The rest follows from `dates` and `effort`, and from a cost model.
    """

    problem: Problem
    method: Method
    dates: int
    revaluations: int = 0
    effort: int = 0
    survey: Survey | None = None
    """What a script's pilot found. It is None for a call or a put."""

    @classmethod
    def of(
        cls, problem: Problem, method: Method, greeks: Sequence[GreekName], run: Run, inputs: Sequence[Input] = ()
    ) -> "Setup":
        dates = (method.exercise and method.exercise.dates) or _FIRST_DATES
        by_asset = sum(problem.assets if name in ("delta", "gamma", "vega") else 1 for name in greeks)
        setup = cls(problem, method, dates, REVALUATIONS_A_GREEK * by_asset)
        setup._check_method()
        if isinstance(setup._plain_stages, ScriptStages):
            setup.least_time(inputs).check(method)
            [survey] = run.gather(SurveyTask(setup._plain_stages), [method.seed])
            setup = replace(setup, survey=survey)
        setup._check_choices()
        setup.least_time(inputs).check(method)
        return setup

    def least_time(self, inputs: Sequence[Input]) -> LeastTime:
        """Return the least time for an answer. A script's is needed before the survey, and so ignores the design."""
        unfitted = Solution(self._plain_stages, None, False, None) if self.problem.program else self._unfitted
        return of_exercise(unfitted, self.revaluations, inputs)

    @cached_property
    def options(self) -> Exercise:
        """The request's `method.exercise`, or its defaults."""
        return self.method.exercise or Exercise()

    @property
    def reductions(self) -> tuple[Reduction, ...]:
        if self.method.variance_reduction != "auto":
            return tuple(sorted(set(self.method.variance_reduction)))
        return ("control_variate",) if self.method.type == "monte_carlo" and not self.is_tree else ()

    @property
    def is_tree(self) -> bool:
        return self.options.upper_bound == "random_tree"

    def source(self, stream: int) -> Source:
        sampling = "pseudo" if self.method.sampling == "auto" else self.method.sampling
        return Source(sampling, self.method.seed, stream, "antithetic" in self.reductions)

    @property
    def _wants_regression(self) -> bool:
        options = self.options
        chose = options.degree is not None or options.training_paths is not None or options.regression != "cash_flows"
        return chose or self.problem.program is not None or options.basis not in ("auto", "grid")

    @cached_property
    def _plain_stages(self) -> Stages:
        problem, program = self.problem, self.problem.program
        steps = self.method.steps or (problem.single_grid_steps if problem.bias_order else 1)
        if program:
            rights = tuple(np.unique(program.times[program.chooses]).tolist())
            return ScriptStages(problem, rights, steps, allows_single=allows_single(problem, self.method))
        assert isinstance(problem.contract, EarlyExercise)
        return Stages(problem, problem.contract.rights() or american_dates(problem, self.dates), steps)

    @cached_property
    def _convolution_knots(self) -> Knots | None:
        has_none = self.is_tree or self.problem.program
        return None if has_none else table.knots_for(self._plain_stages, self._per_deviation(True))

    @property
    def convolves(self) -> bool:
        return self._convolution_knots is not None

    @property
    def has_exact_martingale(self) -> bool:
        return self.convolves and not self.design

    @cached_property
    def _quadrature(self) -> tuple[Stages, Knots] | None:
        """The stages and knots of a table by quadrature, or None if such a table does not suit the request."""
        # An American's dates are its steps, and grow by themselves.
        fewest = 1 if self._plain_stages.is_american else _HEDGED_STEPS << self.effort
        steps = self.method.steps or max(self._plain_stages.steps, fewest)
        options, stages = self.options, replace(self._plain_stages, steps=steps, one_step_each=True)
        wants_inner_paths = options.inner_paths is not None or options.upper_bound not in ("auto", "martingale", "none")
        if self.convolves or self._wants_regression or wants_inner_paths or not quadrature.can_tabulate(stages):
            return None
        knots = Knots.fitting(stages, self._per_deviation(False), quadrature.MOST_ENTRIES)
        return (stages, knots) if knots and stages.last <= 2 * MAX_EXERCISE_DATES else None

    @property
    def stages(self) -> Stages:
        return self._quadrature[0] if self._quadrature else self._plain_stages

    @property
    def knots(self) -> Knots | None:
        return self._quadrature[1] if self._quadrature else self._convolution_knots

    def _per_deviation(self, convolves: bool) -> int:
        """Return the number of knots in one deviation of a step.

        A convolution takes values to be straight between knots. A quadrature's cubics need half as many knots.
        """
        return self.options.knots_per_deviation or (8 << self.effort if convolves else 4)

    @property
    def _training_nanoseconds(self) -> float:
        """The time for training, which is a share of what the first blocks of both bounds will leave."""
        allowed, unfitted = self.method.max_seconds * 1e9, Solution(self.stages, None, False, None)
        first_blocks = _FIRST_BLOCKS * (unfitted.tile_nanoseconds + REPLICATES * unfitted.path_nanoseconds)
        return _TRAINING_SHARE * max(allowed - first_blocks, allowed / _FIRST_BLOCKS)

    @cached_property
    def design(self) -> Design | None:
        if self.is_tree or (self.knots and not self._wants_regression):
            return None
        basis = "auto" if self.options.basis in ("grid", "features") else self.options.basis
        if self.survey and self.options.degree is None:
            return Design(self.stages, basis, _SCRIPT_DEGREE + self.effort, self.survey).within(
                _SCRIPT_TERMS[self.effort]
            )
        if self.survey and self.options.degree is not None:
            return Design(self.stages, basis, self.options.degree, self.survey)
        degree = 6 + min(self.effort, 2) if basis == "auto" else 4
        design = Design(self.stages, basis, degree if self.options.degree is None else self.options.degree)
        return training.thinned(design, self._training_nanoseconds)

    @property
    def _ideal_training_paths(self) -> int:
        has_few_dates = self.stages.last <= _FEW_DATES and not self.stages.is_american
        # Each value of a script's flags has a fit of its own.
        cells = 1 << self.survey.flags.size if self.survey and not has_few_dates else 1
        return (1 << 17 if has_few_dates else min(cells, 4) << 15) * 3**self.effort

    @property
    def training_paths(self) -> int:
        assert self.design is not None
        affordable = training.affordable_paths(self.design, self._training_nanoseconds)
        return self.options.training_paths or min(self._ideal_training_paths, affordable)

    @cached_property
    def _unfitted(self) -> Solution:
        return Solution(self.stages, self.knots, self.convolves, self.design)

    @cached_property
    def _affordable_inner_paths(self) -> int:
        a_block = REPLICATES * self._unfitted.path_nanoseconds * policy_gap_valuations(self.stages, 1)
        return int(_BLOCK_SHARE * self.method.max_seconds * 1e9 / a_block)

    @property
    def upper_bound(self) -> str:
        """The upper bound in use. If even the fewest inner paths would take too long, the regression's hedge serves."""
        if self.options.upper_bound != "auto":
            return self.options.upper_bound
        simulates = self.options.inner_paths or self._affordable_inner_paths >= FEWEST_INNER_PATHS
        return "andersen_broadie" if simulates and not self.knots else "martingale"

    @property
    def inner_paths(self) -> int | None:
        if self.upper_bound in ("none", "martingale"):
            return None
        if self.options.inner_paths:
            return self.options.inner_paths
        if self.is_tree:
            return max(min(int(_DEFAULT_LEAVES ** (1 / max(self._branchings, 1))), 64), 4)
        if self.upper_bound == "nested":
            return 256
        few, many = _SCRIPT_INNER_PATHS if self.survey else _INNER_PATHS
        if self.design and isinstance(features := self.design.features, RawFeatures) and features.sees_cliff:
            few, many = _CLIFF_INNER_PATHS
        ideal_paths = (few if self.stages.last <= _FEW_DATES else many) << self.effort
        most = min(self._affordable_inner_paths, _MOST_INNER_NUMBERS // self.problem.assets)
        return max(min(ideal_paths, most), FEWEST_INNER_PATHS)

    @property
    def _branchings(self) -> int:
        return sum(width > 0 for width in self.stages.widths)

    def fits(self, doublings: int = 0) -> bool:
        return self.stages.normals_a_path << doublings <= MAX_NUMBERS_A_PATH

    @property
    def first_seconds(self) -> float:
        """The seconds until there is a first interval, by the cost model."""
        fitting = training.nanoseconds(self.design, self.training_paths) if self.design else 0.0
        return 1e-9 * (fitting + self._unfitted.first_nanoseconds(self.revaluations))

    def _check_method(self) -> None:
        problem, method = self.problem, self.method
        if isinstance(self._plain_stages, ScriptStages):
            check_script(self._plain_stages, self.options)
        if not problem.steps_in_logs:
            raise refuse("/method/scheme", "The bounds need a scheme that keeps forwards exactly. Use auto or exact.")
        if method.construction not in ("auto", "sequential"):
            raise refuse("/method/construction", "Early exercise steps forward in time. Use auto or sequential.")
        usable = {"antithetic", "control_variate"} if method.type == "monte_carlo" else {"antithetic"}
        if not set(self.reductions) <= (usable := set() if self.is_tree else usable):
            raise refuse("/method/variance_reduction", f"Here use auto, or a list from {sorted(usable)}.")
        if method.greeks_by not in (ways := ("auto", "bump", *["adjoint"] * bool(problem.program))):
            raise refuse("/method/greeks_by", f"Cash flows jump at the exercise boundary. Use: {', '.join(ways)}.")
        if not self.fits():
            pointer = "/method/steps" if method.steps else "/contract"
            raise refuse(pointer, "Too many steps × assets. Use fewer dates or steps.")

    def _check_choices(self) -> None:
        problem, options = self.problem, self.options
        unused = {
            "dates": not self.stages.is_american and "this contract has its own dates",
            "inner_paths": self.inner_paths is None and "this upper bound has no inner paths (`nested` has)",
            "knots_per_deviation": not self.knots and "this model is not solved on a grid",
            **dict.fromkeys(
                ("basis", "degree", "regression", "training_paths"), self.is_tree and "a tree fits nothing"
            ),
        }
        for name, reason in unused.items():
            if reason and getattr(options, name) != Exercise.__pydantic_fields__[name].default:
                raise refuse(f"/method/exercise/{name}", f"Does not apply: {reason}. Drop it.")
        if options.basis == "grid" and self.design:
            raise refuse("/method/exercise/basis", "Does not suit this model and these choices. Use features.")
        if self.is_tree and self._branchings * math.log(self.inner_paths or 1) > math.log(_MOST_LEAVES):
            detail = f"A tree may have {_MOST_LEAVES} leaves: branches to the power of dates."
            raise refuse("/method/exercise/upper_bound", f"{detail} Use fewer of either, or auto or nested.")
        if not self.is_tree and (self.inner_paths or 0) * problem.assets > _MOST_INNER_NUMBERS:
            raise refuse("/method/exercise/inner_paths", f"At most {_MOST_INNER_NUMBERS // problem.assets} here.")
        lognormal = problem.traits.is_lognormal and problem.assets == 1 and not problem.has_dividends
        if options.basis == "orthonormal_hermite" and not lognormal:
            raise refuse("/method/exercise/basis", "Is orthonormal only for one lognormal asset. Use hermite.")
        if self.design and self.design.fits * len(self.design.terms) ** 2 > training.MOST_GRAM_ENTRIES:
            raise refuse("/method/exercise/degree", "Too many basis functions for so many dates. Lower it.")

    def notices(self) -> Iterator[Notice]:
        design = self.design
        if design and design.basis == "orthonormal_hermite":
            # The fourth moment of a Hermite polynomial grows about threefold with each degree.
            enough = 20 * self.stages.last * 3**design.degree
            message = f"Without the Gram matrix this fit needs about {enough} training paths. Add some, or use hermite."
            yield from [Notice("few_training_paths", message)] if self.training_paths < enough else []
        if self.upper_bound == "none":
            yield Notice("lower_bound_only", "The interval is for the policy's value. The true price may lie above it.")

    def with_fit(self, fit: Fit) -> Solution:
        return replace(self._unfitted, fit=fit)

    def solve(self, run: Run) -> Solution:
        design, options = self.design, self.options
        if design is None:
            return self._unfitted
        on_values = options.regression == "values"
        everywhere = on_values or options.upper_bound == "nested" or options.basis == "orthonormal_hermite"
        hedged = "control_variate" in self.reductions and not on_values and (design.basis == "auto" or not self.knots)
        choices = self.training_paths, self.method, on_values, everywhere, hedged
        with run.sparing(0.5, self.least_time(()).price):
            return self.with_fit(run.step(lambda: training.train(design, *choices, run)))

    def date_limit(self, run: Run) -> DateLimit | None:
        if not self._unfitted.has_date_limit:
            return None
        knots = replace(self, dates=measured_dates(self.stages))._convolution_knots
        assert knots is not None
        return DateLimit(self.stages, knots, run)

    def with_dates(self, target_dates: float) -> "Setup | None":
        """Return a setup with `target_dates`, or as many as the method and the time allow.

        Return None if that gains too little.
        """
        if self.options.dates or self.is_tree or not self.stages.is_american:
            return None
        most = _MOST_REGRESSION_DATES if self.design else MAX_EXERCISE_DATES
        dates, fewest = 8 * math.ceil(min(target_dates, most) / 8), self.dates * 5 // 4
        while dates > fewest:
            finer = replace(self, dates=dates)
            is_same_method = (finer.convolves, bool(finer.knots)) == (self.convolves, bool(self.knots))
            is_sharp = not finer.knots or finer.knots.per_deviation >= _FEWEST_KNOTS_PER_DEVIATION
            if (
                is_same_method
                and is_sharp
                and finer.fits()
                and finer.first_seconds < _FIRST_SHARE * self.method.max_seconds
            ):
                return finer
            dates = dates * 7 // 8
        return None

    def improved(self) -> "Setup | None":
        """Return a better setup, or None if no choice that is left to us would tighten the bracket."""
        if self._quadrature and self.stages.is_american:
            return self.with_dates(2 * self.dates)
        options, better = self.options, replace(self, effort=self.effort + 1)
        has_our_basis = options.basis in ("auto", "grid", "features")
        is_left_to_us = has_our_basis and options.upper_bound not in ("nested", "random_tree")
        gains = better.knots not in (None, self.knots)
        if self.design:  # a higher degree needs more training, which the time allowed may not pay for
            gains = better.training_paths >= 2 * self.training_paths
        return better if is_left_to_us and gains and self.effort < _HIGHEST_EFFORT else None

    def is_held_back_by_time(self, wants_dates: bool) -> bool:
        """Whether a longer `max_seconds` would allow a better setup."""
        unhurried = replace(self, method=self.method.but(max_seconds=MAX_SECONDS))
        return bool(unhurried.with_dates(math.inf) if wants_dates else unhurried.improved())

    def resolved(self) -> Method:
        """Return the method with every choice that was left to us filled in."""
        design, exercise = self.design, self.options
        if not self.is_tree:
            basis = "grid" if design is None else "features" if design.basis == "auto" else design.basis
            exercise = exercise.model_copy(update={"basis": basis, "upper_bound": self.upper_bound})
        chosen = {
            "degree": design and design.degree,
            "training_paths": design and self.training_paths,
            "inner_paths": self.inner_paths,
            "dates": self.dates if self.stages.is_american else None,
            "knots_per_deviation": self.knots and self._per_deviation(self.convolves),
        }
        return self.method.but(
            sampling=self.source(0).sampling,
            construction="sequential",
            variance_reduction=self.reductions,
            scheme=self.problem.scheme,
            steps=self.stages.steps if self.problem.bias_order or self._quadrature else self.method.steps,
            exercise=exercise.model_copy(update=chosen),
        )
