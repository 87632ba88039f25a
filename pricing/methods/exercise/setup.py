"""The choices behind a bracket: which apply, their defaults, and how to make them finer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from pricing.contracts.early_exercise import EarlyExercise
from pricing.errors import Notice, refuse
from pricing.estimation.run import Run
from pricing.estimation.simulation import Source
from pricing.limits import MAX_EXERCISE_DATES, MAX_NUMBERS_A_PATH
from pricing.methods.exercise.regression import Design
from pricing.methods.exercise.solution import Solution
from pricing.methods.exercise.stages import Stages, american_dates
from pricing.methods.exercise.table import Knots
from pricing.methods.exercise.training import train
from pricing.request import Exercise, Method, Reduction
from pricing.valuation.problem import Problem

_FIRST_DATES = 16
_MOST_LEAVES = 300_000
_MOST_INNER_NUMBERS = 2e6
_HIGHEST_EFFORT = 3
_AUTO_NAMES = {"basis": ("grid", "features"), "upper_bound": ("martingale", "andersen_broadie")}


@dataclass(frozen=True)
class Setup:
    """What the caller fixed in `method` stays. The rest follows from `dates`, `steps` and `effort`."""

    problem: Problem
    method: Method
    dates: int
    steps: int
    effort: int = 0

    @classmethod
    def of(cls, problem: Problem, method: Method) -> "Setup":
        asked = method.exercise or Exercise()
        setup = cls(problem, method, asked.dates or _FIRST_DATES, method.steps or 1)
        setup._check()
        return setup

    @property
    def _sent(self) -> Exercise:
        return self.method.exercise or Exercise()

    @cached_property
    def asked(self) -> Exercise:
        """With the names that `auto` resolves to read as `auto`; `_check` sees that they are the right ones."""
        own = {name: "auto" for name, names in _AUTO_NAMES.items() if getattr(self._sent, name) in names}
        return self._sent.model_copy(update=own)

    def _auto_names(self) -> dict[str, str]:
        names = {
            name: pair[bool(self.design) if name == "basis" else not self.knots] for name, pair in _AUTO_NAMES.items()
        }
        return {
            name: chosen for name, chosen in names.items() if getattr(self.asked, name) == "auto" and not self.is_tree
        }

    @property
    def reductions(self) -> tuple[Reduction, ...]:
        if self.method.variance_reduction != "auto":
            return tuple(sorted(set(self.method.variance_reduction)))
        return ("control_variate",) if self.method.type == "monte_carlo" and not self.is_tree else ()

    @property
    def is_tree(self) -> bool:
        return self.asked.upper_bound == "random_tree"

    def source(self, stream: int) -> Source:
        sampling = "pseudo" if self.method.sampling == "auto" else self.method.sampling
        return Source(sampling, self.method.seed, stream, "antithetic" in self.reductions)

    @cached_property
    def stages(self) -> Stages:
        assert isinstance(self.problem.contract, EarlyExercise)
        return Stages(
            self.problem, self.problem.contract.rights() or american_dates(self.problem, self.dates), self.steps
        )

    @property
    def _per_deviation(self) -> int:
        return self.asked.knots_per_deviation or 8 << self.effort

    @cached_property
    def knots(self) -> Knots | None:
        return None if self.is_tree else Knots.fitting(self.stages, self._per_deviation)

    @cached_property
    def design(self) -> Design | None:
        asked = self.asked
        plain = self._sent.basis in ("auto", "grid") and asked.regression == "cash_flows" and asked.degree is None
        if self.is_tree or (self.knots and plain and asked.training_paths is None):
            return None
        degree = 6 + min(self.effort, 2) if asked.basis == "auto" else 4
        return Design(self.stages, asked.basis, degree if asked.degree is None else asked.degree)

    @property
    def training_paths(self) -> int:
        by_dates = 1 << 17 if self.stages.last <= 16 and not self.stages.is_american else 1 << 15
        return self.asked.training_paths or by_dates * 3**self.effort

    @property
    def inner_paths(self) -> int | None:
        """None where the upper bound needs no inner simulation."""
        kind = self.asked.upper_bound
        if kind == "none" or (kind == "auto" and self.knots):
            return None
        by_default = {"nested": 256, "auto": 512 if self.stages.last <= 16 else 128}
        return self.asked.inner_paths or (by_default[kind] << self.effort if kind in by_default else self._branches)

    @property
    def _branchings(self) -> int:
        return sum(width > 0 for width in self.stages.widths)

    @property
    def _branches(self) -> int:
        return max(min(int(20_000 ** (1 / max(self._branchings, 1))), 64), 4)

    def _check(self) -> None:
        problem, method, asked = self.problem, self.method, self.asked
        if not problem.model.is_martingale(problem.scheme):
            raise refuse("/method/scheme", "The bounds need a scheme that keeps forwards exactly. Use auto or exact.")
        if method.construction not in ("auto", "sequential"):
            raise refuse("/method/construction", "Early exercise steps forward in time. Use auto or sequential.")
        usable = {"antithetic"} | ({"control_variate"} if method.type == "monte_carlo" else set())
        if not set(self.reductions) <= (usable := set() if self.is_tree else usable):
            raise refuse("/method/variance_reduction", f"Here use auto, or a list from {sorted(usable)}.")
        if method.greeks_by not in ("auto", "bump"):
            raise refuse("/method/greeks_by", "Cash flows jump at the exercise boundary. Use auto or bump.")
        if self.stages.offsets[-1] > MAX_NUMBERS_A_PATH:
            raise refuse(
                "/method/steps" if method.steps else "/contract", "Too many steps × assets. Use fewer dates or steps."
            )
        for name, chosen in self._auto_names().items():
            if getattr(self._sent, name) not in ("auto", chosen):
                raise refuse(f"/method/exercise/{name}", f"Does not suit this model and these choices. Use {chosen}.")
        regresses = not self.is_tree
        unused = {
            "dates": not self.stages.is_american and "a Bermudan option has its own dates",
            "inner_paths": self.inner_paths is None and "this upper bound has no inner paths (`nested` has)",
            "knots_per_deviation": not self.knots and "this model is not solved on a grid",
            **dict.fromkeys(
                ("basis", "degree", "regression", "training_paths"), not regresses and "a tree fits nothing"
            ),
        }
        for name, reason in unused.items():
            if reason and getattr(self._sent, name) != Exercise.__pydantic_fields__[name].default:
                raise refuse(f"/method/exercise/{name}", f"Does not apply: {reason}. Drop it.")
        if self.is_tree and self._branchings * math.log(self.inner_paths or 1) > math.log(_MOST_LEAVES):
            detail = f"A tree may have {_MOST_LEAVES} leaves: branches to the power of dates."
            raise refuse("/method/exercise/upper_bound", f"{detail} Use fewer of either, or auto or nested.")
        if not self.is_tree and (self.inner_paths or 0) * problem.assets > _MOST_INNER_NUMBERS / 64:
            raise refuse(
                "/method/exercise/inner_paths", f"At most {_MOST_INNER_NUMBERS / 64 // problem.assets:.0f} here."
            )
        lognormal = problem.model.is_lognormal and problem.assets == 1 and not problem.has_dividends
        if asked.basis == "orthonormal_hermite" and not lognormal:
            raise refuse("/method/exercise/basis", "Is orthonormal only for one lognormal asset. Use hermite.")
        if self.design and self.stages.last * len(self.design.terms) ** 2 > 2e7:
            raise refuse("/method/exercise/degree", "Too many basis functions for so many dates. Lower it.")

    def notices(self) -> Iterator[Notice]:
        design = self.design
        # The fourth moment of a Hermite polynomial grows about threefold with each degree.
        enough = 20 * self.stages.last * 3**design.degree if design and design.basis == "orthonormal_hermite" else 0
        if self.training_paths < enough:
            message = f"Without the Gram matrix this fit needs about {enough} training paths. Add some, or use hermite."
            yield Notice("few_training_paths", message)
        if self.asked.upper_bound == "none":
            yield Notice("lower_bound_only", "The interval is for the policy's value. The true price may lie above it.")

    def solve(self, run: Run) -> Solution:
        design, asked = self.design, self.asked
        if design is None:
            return Solution(self.stages, self.knots, None)
        on_values = asked.regression == "values"
        everywhere = on_values or asked.upper_bound == "nested" or asked.basis == "orthonormal_hermite"
        hedged = "control_variate" in self.reductions and not on_values and (asked.basis == "auto" or not self.knots)
        fit = run.step(lambda: train(design, self.training_paths, self.method.seed, on_values, everywhere, hedged, run))
        return Solution(self.stages, self.knots, (design, fit))

    def with_dates(self, wanted: float) -> "Setup | None":
        """None if the dates cannot be made finer."""
        most = MAX_EXERCISE_DATES if self.knots and not self.design else 256
        dates = min(8 * math.ceil(min(wanted, most) / 8), MAX_NUMBERS_A_PATH // (4 * self.problem.assets + 4))
        if self.asked.dates or self.is_tree:
            return None
        while dates > self.dates and bool((finer := replace(self, dates=dates)).knots) != bool(self.knots):
            dates = dates * 3 // 4
        return finer if dates > self.dates else None

    def improved(self) -> "Setup | None":
        """None if nothing that was left to us would make the bracket tighter."""
        better = replace(self, effort=self.effort + 1)
        unchanged = better.resolved() == self.resolved() or (not self.design and better.knots == self.knots)
        return (
            None
            if self.effort == _HIGHEST_EFFORT
            or unchanged
            or self.asked.basis != "auto"
            or self.asked.upper_bound != "auto"
            else better
        )

    def resolved(self) -> Method:
        exercise = self.asked.model_copy(
            update={
                **self._auto_names(),
                "degree": self.design and self.design.degree,
                "training_paths": self.design and self.training_paths,
                "inner_paths": self.inner_paths,
                "dates": self.dates if self.stages.is_american else None,
                "knots_per_deviation": self.knots and self._per_deviation,
            }
        )
        return self.method.but(
            sampling=self.source(0).sampling,
            construction="sequential",
            variance_reduction=self.reductions,
            scheme=self.problem.scheme,
            steps=self.steps if self.problem.bias_order else self.method.steps,
            exercise=exercise,
        )
