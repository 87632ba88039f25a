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

# Reading every trade costs more than a few paths do, so a group starts with this much work, within these numbers of
# paths.
_FIRST_NANOSECONDS, _FEWEST_FIRST, _MOST_FIRST = 2e7, 2_048, 16_384
# What a trade's pilots and set-up take alone, under an exact model and on levels.
_ALONE_NANOSECONDS, _ALONE_ON_LEVELS = 3e6, 5e7
# A trade's own controls, importance sampling and conditioning cut its paths by the first factor as a rule, and by the
# second where conditioning helps.
_USUAL_GAIN, _CONDITIONED_GAIN = 1.5, 30.0
_COLUMN_NANOSECONDS = 3.0
# A round aims to finish one in this many of the trades left. Aiming at all would give most of them too many paths.
_FINISHING = 3
# A payoff with a higher kurtosis rests on rare paths, which importance sampling finds far sooner for the trade alone.
# Paths that come up once in 30 are about the line.
_MOST_KURTOSIS = 30.0
# An error that is this share of the others' adds 2% to theirs.
_SLIGHT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class _Payoffs(Columns):
    @cached_property
    def _walkers(self) -> list[Walker]:
        """The walkers, whose totals are [trade, path]. A fault on some path leaves NaN in that trade's row."""
        return self.walkers([bundle_in(self.plan).joined], marks_faults=True)

    def evaluate(self, normals: Matrix) -> Matrix:
        return self.walked_change(self._walkers, *self.tilted_noise(normals))


class SharedPrices:
    def __init__(self, members: Sequence[Member], plan: Plan, method: Method, run: Run) -> None:
        self._active, self._plan, self._run, self._count = list(members), plan, run, len(members)
        self.outcomes: dict[Member, Outcome] = {}
        self.stragglers = list[Member]()
        """The trades that left only for want of more paths than the others.

        The group's paths may still suit their risk.
        """
        self.slight = list[Member]()
        """The trades that add little to the error of the group's total.

        The group's paths suit their risk in any case.
        """
        tolerances = [(member.holding.request.method, member.problem.scale) for member in members]
        self._widths = dict(zip(members, widths_for_corrections(plan, tolerances, run), strict=True))
        self._integrand = self._payoffs(plan, members)
        is_fine = plan.problem.has_fine_dates
        indices = (
            (plan.problem if is_fine else member.problem).corrections_from(self._steps_of(member)) for member in members
        )
        self.levels = levels_of(lambda: self._integrand, max(indices, key=len), method)
        self._simulating = self._integrand.path_nanoseconds - sum(member.program.nanoseconds for member in members)

    def _payoffs(self, plan: Plan, members: Sequence[Member]) -> _Payoffs:
        widths = [(self._widths[member], member.program.times) for member in members]
        by_occurrence = np.concatenate([0 * times if width is None else width for width, times in widths])
        blurred = bundle_in(plan).joined.in_merged_order(by_occurrence) if by_occurrence.any() else None
        return _Payoffs(plan.source(0), plan, replace(tuning_for(plan), widths=blurred))

    def _steps_of(self, member: Member) -> int:
        return int(np.searchsorted(self._plan.grid.marks, member.problem.horizon, side="right")) - 1

    def _read(self, column: int, member: Member) -> Extrapolation | None:
        """Return the member's price from its column, or None if the member has had a fault."""
        problem, base = member.problem, self.levels.base
        try:
            price = base.read(column, member.unseen, bool(member.jump), member.unhit_term_size)
            return self.levels.read(price.widened(problem.rare_event_allowance(base.samples)), column)
        except OverflowError:
            return None

    def _target(self, member: Member, extrapolation: Extrapolation) -> Target:
        """Return the member's target. A price that rests on a few paths is not believed, whatever its error."""
        tolerance, size = (
            member.holding.request.method.tolerance(extrapolation.value.mean, member.problem.scale),
            extrapolation.value.effective_size,
        )
        tolerance = (
            min(tolerance, extrapolation.half_width * (size / TRUSTED_SIZE) ** 0.5)
            if size < TRUSTED_SIZE
            else tolerance
        )
        refine = partial(self.levels.refine, self._run) if self.levels.can_refine else None
        return Target(
            tolerance,
            extrapolation.noises,
            extrapolation.bias_bound,
            extrapolation.proven_bias,
            refine,
            has_variation=size > 0,
        )

    def _outcome(self, member: Member, extrapolation: Extrapolation, stopped_by: StoppedBy) -> Outcome:
        price, levels = self.levels.price_of(extrapolation), self.levels
        steps = self._steps_of(member) << max(levels.corrections, default=0)
        details = {"shared_by": self._count, "bias_estimate": extrapolation.bias.mean if levels.corrections else None}
        ends, paths = (price.mean - extrapolation.half_width, price.mean + extrapolation.half_width), sum(levels.sizes)
        method, notices = member.holding.request.method, list(tail_notices(price))
        outcome = Outcome(price, *ends, method, paths, steps, stopped_by, notices, details=details, sizes=levels.sizes)
        return replace(outcome, whole_step_bias=extrapolation.whole_bias)

    def _work(self) -> Vector:
        """[level]: the work done so far, in paths of the base level."""
        nanoseconds = np.array([simulation.samples * simulation.sample_cost for simulation in self.levels.simulations])
        return nanoseconds / self.levels.base.sample_cost

    def _work_needed(self, target: Target) -> float:
        """Return the total work that meets the target, once it is spread over the levels as suits this trade.

        The spread is that of Giles (2015, section 1.3).
        """
        work, noises = self._work(), [target.noises[simulation] for simulation in self.levels.simulations]
        balanced = float(np.sqrt(work / work.sum()) @ noises)
        return expected_paths(int(work.sum()), target.shortfall * (balanced / target.noise if target.noise else 1.0))

    def _share_alone(self, member: Member) -> float:
        """Return the share of the group's simulation work that this trade would take on its own assets and dates."""
        group, alone, steps = self._plan.problem, member.problem, self._steps_of(member)
        # On a coarser grid the corrections are noisier, by the root of the step where a payoff jumps (Giles, 2015).
        steps_alone = (alone.coarsest_steps * steps) ** 0.5 if group.bias_order else alone.coarsest_steps
        return min(alone.assets * steps_alone / (group.assets * self._plan.steps), 1.0)

    def _are_worth_paths(self, members: Sequence[Member], targets: Sequence[Target]) -> Array:
        """Return, for each member, whether more shared paths are worth running for it.

        They are for the members that need up to some number of paths. The cost model picks the number at which all the
        members cost least, with the others priced alone.
        """
        done, needed = int(self._work().sum()), np.array([self._work_needed(target) for target in targets])
        program_costs = np.array([member.program.nanoseconds + _COLUMN_NANOSECONDS for member in members])
        shares = np.array([self._share_alone(member) for member in members])
        gains = np.array(
            [_CONDITIONED_GAIN if gains_by_conditioning(member.problem) else _USUAL_GAIN for member in members]
        )
        set_up = _ALONE_ON_LEVELS if self._plan.problem.bias_order else _ALONE_NANOSECONDS
        savings = (
            set_up + needed * (shares * self._simulating + program_costs) / gains - (needed - done) * program_costs
        )
        order = np.argsort(needed, kind="stable")
        net = np.cumsum(savings[order].clip(0)) - (needed[order] - done) * self._simulating
        most = needed[order[net.argmax()]] if net.max() > 0 else 0.0
        return np.asarray((needed <= most) & (savings > 0) & [target.can_improve for target in targets])

    def _keep(self, columns: Sequence[int]) -> None:
        if len(columns) == len(self._active):
            return
        self._active = [self._active[column] for column in columns]
        if self._active:
            self._integrand = self._payoffs(with_members(self._plan, self._active), self._active)
            self.levels.keep(lambda _: np.array(columns, np.int64), partial(on_level, self._integrand))

    def _unmet(self) -> list[Target]:
        """Record the prices that are done, and drop the trades that are done or would be quicker alone.

        Return the target of one trade that goes on, for the next round to meet, or no target if none goes on.
        """
        unmet, ordinary = dict[int, Target](), set[int]()
        for column, member in enumerate(self._active):
            if (extrapolation := self._read(column, member)) is None:
                continue  # A trade with a fault is dropped here, and reports it when it is priced alone.
            if (target := self._target(member, extrapolation)).shortfall <= 1:
                self.outcomes[member] = self._outcome(member, extrapolation, "tolerance")
            else:
                unmet[column] = target
                # A trade is ordinary if its kurtosis is low and conditioning would not help it alone.
                has_low_kurtosis = self.levels.base.samples <= _MOST_KURTOSIS * extrapolation.value.effective_size
                if has_low_kurtosis and not gains_by_conditioning(member.problem):
                    ordinary.add(column)
        are_worth = self._are_worth_paths([self._active[at] for at in unmet], list(unmet.values())) if unmet else ()
        worth_meeting = {
            column: target for (column, target), is_worth in zip(unmet.items(), are_worth, strict=True) if is_worth
        }
        if worth_meeting:
            # Early errors are rough, and to leave is final. So ordinary trades ride along while others need paths.
            self._keep(sorted(ordinary | worth_meeting.keys()))
        else:
            self.stragglers = [self._active[column] for column in sorted(ordinary)]
            self._keep([])
        # A trade that needs a finer grid goes first. Otherwise the aim is one part of the way up the shortfalls.
        ranked = sorted(worth_meeting.values(), key=lambda target: target.shortfall)
        return [target for target in ranked if target.needs_refining][:1] or ranked[len(ranked) // _FINISHING :][:1]

    def _slight(self) -> list[Member]:
        """Return the members whose errors add little to the total's. All members must still have the same samples."""
        read = {member: self._read(column, member) for column, member in enumerate(self._active)}
        widths = {member: abs(member.holding.quantity) * price.half_width for member, price in read.items() if price}
        most = _SLIGHT_SHARE * math.hypot(*widths.values())
        return [member for member, width in widths.items() if width < most]

    def run(self, report: Report) -> None:
        """Simulate the prices. Afterwards `outcomes` has every trade except those that are left to be priced alone."""
        first = power_of_two(_FIRST_NANOSECONDS / self._integrand.path_nanoseconds, _FEWEST_FIRST, _MOST_FIRST)
        grow(
            {simulation: simulation.first_size for simulation in self.levels.simulations} | {self.levels.base: first},
            self._run,
        )

        self.slight = self._slight()

        def unmet() -> list[Target]:
            targets = self._unmet()
            under_way = len(self._active) * max((target.shortfall**-2 for target in targets), default=0.0)
            report((len(self.outcomes) + under_way) / self._count)
            return targets

        stopped_by = converge(unmet, self._run)
        for column, member in enumerate(self._active):
            if extrapolation := self._read(column, member):
                self.outcomes[member] = self._outcome(member, extrapolation, stopped_by)
