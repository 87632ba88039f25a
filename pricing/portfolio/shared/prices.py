"""Each trade's price from a group's paths. A trade drops out once it meets its tolerance, or would be quicker alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pricing.arrays import Array, Matrix, Vector
from pricing.estimation.levels import Extrapolation
from pricing.estimation.rule import StoppedBy, Target, converge
from pricing.estimation.run import Report, Run
from pricing.estimation.simulation import grow, power_of_two
from pricing.estimation.unseen import TRUSTED_SIZE
from pricing.measures.adjoint_run import expected_paths
from pricing.measures.outcome import Outcome, tail_notices
from pricing.portfolio.shared.bundle import Member, bundle_in, gains_by_conditioning, with_members
from pricing.portfolio.shared.columns import Columns, levels_of, on_level, tuning_for
from pricing.reduction.smoothing import widths_for_corrections
from pricing.request import Method
from pricing.simulation.walker import Walker
from pricing.valuation.plan import Plan

# Reading every trade costs more than a few paths do, so a group starts with this much work, within these sizes.
_FIRST_NANOSECONDS, _FEWEST_FIRST, _MOST_FIRST = 2e7, 2_048, 16_384
# What a trade's pilots and set-up take alone, under an exact model and on levels.
_ALONE_NANOSECONDS, _ALONE_ON_LEVELS = 3e6, 5e7
# By how much its own controls, tilt and conditioning cut the paths: as a rule, and where conditioning tells.
_USUAL_GAIN, _CONDITIONED_GAIN = 1.5, 30.0
_COLUMN_NANOSECONDS = 3.0
# A round aims to finish one in so many of the trades left. Aiming at all would give most of them too many paths.
_FINISHING = 3
# A payoff with a higher kurtosis rests on rare paths, which its own tilt finds far sooner: one in 30 is about the line.
_MOST_KURTOSIS = 30.0
# An error that is this share of the others' adds 2% to theirs.
_SLIGHT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class _Payoffs(Columns):
    @cached_property
    def _walkers(self) -> list[Walker]:
        """Their totals are [trade, path]. A fault on some path leaves that trade's row not a number."""
        return self.walkers([bundle_in(self.plan).joined], marks_faults=True)

    def evaluate(self, normals: Matrix) -> Matrix:
        return self.walked_change(self._walkers, *self.tilted_noise(normals))


class SharedPrices:
    def __init__(self, members: Sequence[Member], plan: Plan, method: Method, run: Run) -> None:
        self._active, self._plan, self._method, self._run, self._count = list(members), plan, method, run, len(members)
        self.outcomes: dict[Member, Outcome] = {}
        self.stragglers = list[Member]()
        """They left only for want of more paths than the others, so the group's may still suit their risk."""
        self.slight = list[Member]()
        """They add so little to the error of the group's total that its paths suit their risk in any case."""
        tolerances = [(member.holding.request.method, member.problem.scale) for member in members]
        self._widths = dict(zip(members, widths_for_corrections(plan, tolerances, run), strict=True))
        self._integrand = self._payoffs(plan, members)
        is_fine = plan.problem.has_fine_dates
        indices = ((plan.problem if is_fine else own.problem).corrections_from(self._steps_of(own)) for own in members)
        self.levels = levels_of(lambda: self._integrand, max(indices, key=len), method)
        self._simulating = self._integrand.path_nanoseconds - sum(own.program.nanoseconds for own in members)

    def _payoffs(self, plan: Plan, members: Sequence[Member]) -> _Payoffs:
        widths = [(self._widths[member], member.program.times) for member in members]
        by_occurrence = np.concatenate([0 * times if own is None else own for own, times in widths])
        blurred = bundle_in(plan).joined.in_its_order(by_occurrence) if by_occurrence.any() else None
        return _Payoffs(plan.source(0), plan, replace(tuning_for(plan), widths=blurred))

    def _steps_of(self, member: Member) -> int:
        return int(np.searchsorted(self._plan.grid.marks, member.problem.horizon, side="right")) - 1

    def _read(self, column: int, member: Member) -> Extrapolation | None:
        """None if it has had a fault."""
        problem, base = member.problem, self.levels.base
        try:
            price = base.read(column, member.unseen, bool(member.jump), member.unhit_term_size)
            return self.levels.read(price.widened(problem.rare_event_allowance(base.samples)), column)
        except OverflowError:
            return None

    def _target(self, member: Member, found: Extrapolation) -> Target:
        """A price that rests on a few paths is not believed, whatever its error."""
        tolerance, size = (
            member.holding.request.method.tolerance(found.value.mean, member.problem.scale),
            found.value.effective_size,
        )
        tolerance = (
            min(tolerance, found.half_width * (size / TRUSTED_SIZE) ** 0.5) if size < TRUSTED_SIZE else tolerance
        )
        refine = partial(self.levels.refine, self._run) if self.levels.can_refine else None
        return Target(tolerance, found.noises, found.bias_bound, found.proven_bias, refine, has_variation=size > 0)

    def _outcome(self, member: Member, found: Extrapolation, stopped_by: StoppedBy) -> Outcome:
        price, levels = self.levels.price_of(found), self.levels
        steps = self._steps_of(member) << max(levels.corrections, default=0)
        details = {"shared_by": self._count, "bias_estimate": found.bias.mean if levels.corrections else None}
        ends, paths = (price.mean - found.half_width, price.mean + found.half_width), sum(levels.sizes)
        method, notices = member.holding.request.method, list(tail_notices(price))
        outcome = Outcome(price, *ends, method, paths, steps, stopped_by, notices, details=details, sizes=levels.sizes)
        return replace(outcome, whole_step_bias=found.whole_bias)

    def _work(self) -> Vector:
        """[level]: so far, in paths of the base."""
        nanoseconds = np.array([own.samples * own.sample_cost for own in self.levels.simulations])
        return nanoseconds / self.levels.base.sample_cost

    def _work_needed(self, target: Target) -> float:
        """In all, once it is spread over the levels as suits this trade (Giles, 2015, section 1.3)."""
        work, noises = self._work(), [target.noises[own] for own in self.levels.simulations]
        balanced = float(np.sqrt(work / work.sum()) @ noises)
        return expected_paths(int(work.sum()), target.shortfall * (balanced / target.noise if target.noise else 1.0))

    def _share_alone(self, member: Member) -> float:
        """Of the work of simulating the group, what this trade would take on its own assets and dates."""
        group, own, steps = self._plan.problem, member.problem, self._steps_of(member)
        # On a coarser grid the corrections are noisier, by the root of the step where a payoff jumps (Giles, 2015).
        own_steps = (own.coarsest_steps * steps) ** 0.5 if group.bias_order else own.coarsest_steps
        return min(own.assets * own_steps / (group.assets * self._plan.steps), 1.0)

    def _are_worth_paths(self, members: Sequence[Member], targets: Sequence[Target]) -> Array:
        """Those that need up to some number of paths. It is the one for which all of them cost least, by the model."""
        done, needed = int(self._work().sum()), np.array([self._work_needed(own) for own in targets])
        own_costs = np.array([own.program.nanoseconds + _COLUMN_NANOSECONDS for own in members])
        shares = np.array([self._share_alone(own) for own in members])
        gains = np.array([_CONDITIONED_GAIN if gains_by_conditioning(own.problem) else _USUAL_GAIN for own in members])
        set_up = _ALONE_ON_LEVELS if self._plan.problem.bias_order else _ALONE_NANOSECONDS
        savings = set_up + needed * (shares * self._simulating + own_costs) / gains - (needed - done) * own_costs
        order = np.argsort(needed, kind="stable")
        net = np.cumsum(savings[order].clip(0)) - (needed[order] - done) * self._simulating
        most = needed[order[net.argmax()]] if net.max() > 0 else 0.0
        return np.asarray((needed <= most) & (savings > 0) & [own.can_improve for own in targets])

    def _keep(self, columns: Sequence[int]) -> None:
        if len(columns) == len(self._active):
            return
        self._active = [self._active[column] for column in columns]
        if self._active:
            self._integrand = self._payoffs(with_members(self._plan, self._active), self._active)
            self.levels.keep(lambda _: np.array(columns, np.int64), partial(on_level, self._integrand))

    def _unmet(self) -> list[Target]:
        """One of those that go on, for the next round to meet."""
        unmet, ordinary = dict[int, Target](), set[int]()
        for column, member in enumerate(self._active):
            if (found := self._read(column, member)) is None:
                continue
            if (target := self._target(member, found)).shortfall <= 1:
                self.outcomes[member] = self._outcome(member, found, "tolerance")
            else:
                unmet[column] = target
                is_tame = self.levels.base.samples <= _MOST_KURTOSIS * found.value.effective_size
                if is_tame and not gains_by_conditioning(member.problem):
                    ordinary.add(column)
        are_worth = self._are_worth_paths([self._active[at] for at in unmet], list(unmet.values())) if unmet else ()
        wanted = {column: target for (column, target), own in zip(unmet.items(), are_worth, strict=True) if own}
        if wanted:
            # Early errors are rough, and to leave is final. So ordinary trades ride along while others need paths.
            self._keep(sorted(ordinary | wanted.keys()))
        else:
            self.stragglers = [self._active[column] for column in sorted(ordinary)]
            self._keep([])
        ranked = sorted(wanted.values(), key=lambda own: own.shortfall)
        return [own for own in ranked if own.needs_refining][:1] or ranked[len(ranked) // _FINISHING :][:1]

    def _slight(self) -> list[Member]:
        """While all have the same samples."""
        read = {member: self._read(column, member) for column, member in enumerate(self._active)}
        widths = {member: abs(member.holding.quantity) * found.half_width for member, found in read.items() if found}
        most = _SLIGHT_SHARE * math.hypot(*widths.values())
        return [member for member, width in widths.items() if width < most]

    def run(self, report: Report) -> None:
        """The `outcomes` then have all but the trades that are left to be priced alone."""
        first = power_of_two(_FIRST_NANOSECONDS / self._integrand.path_nanoseconds, _FEWEST_FIRST, _MOST_FIRST)
        grow({own: own.first_size for own in self.levels.simulations} | {self.levels.base: first}, self._run)

        self.slight = self._slight()

        def unmet() -> list[Target]:
            found = self._unmet()
            under_way = len(self._active) * max((own.shortfall**-2 for own in found), default=0.0)
            report((len(self.outcomes) + under_way) / self._count)
            return found

        stopped_by = converge(unmet, self._run)
        for column, member in enumerate(self._active):
            if found := self._read(column, member):
                self.outcomes[member] = self._outcome(member, found, stopped_by)
