"""A contract under a model, and what follows from the pair."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.base import Conditioning, Contract
from pricing.contracts.script.program import Program
from pricing.contracts.underlying import lead_of, size_of
from pricing.errors import refuse
from pricing.estimation.unseen import unseen_part
from pricing.limits import MAX_MONITORED_JUMPS
from pricing.market import curves
from pricing.market.dates import NO_TIME
from pricing.models.base import AssetModel, Model, Traits
from pricing.models.grid import Grid
from pricing.models.jumps import JumpSource
from pricing.models.protocols import HasState, HasStateMoments
from pricing.models.shift import Shift
from pricing.models.simulator import Simulator, simulation_dates
from pricing.models.stepping import Scheme, Wants
from pricing.paths import Needs
from pricing.request import GreekMoves, Method
from pricing.valuation.inner_value import has_formula
from pricing.valuation.terms import contract_under, in_model

WIDE_DEVIATION = 1.5
"""Beyond this deviation of a lognormal spot, much of a call's value lies in paths that seldom come up."""
# One grid alone has this many times the steps of the coarsest level, so that it can be halved twice for its bias.
_SINGLE_GRID_FACTOR = 4
# Steps this many times shorter than the model's coarsest are finer than the third correction of a run without dates.
FINE_GRID_FACTOR = 16
MOST_FIRST_CORRECTIONS = 3
# The first step of a fine grid can be split by this many more. On the eve of a date, one step on an index's smile
# leaves gamma 10% out and two leave 2%. The price hardly shows that.
EXTRA_FIRST_STEPS = 3
# With fewer steps, the bias of extremes that are not exact does not yet fall in proportion to the step.
FEWEST_WATCHED_STEPS = 8
_DEFAULT_MOVES = GreekMoves()


@dataclass(frozen=True)
class Problem:
    contract: Contract
    model: Model
    scheme: Scheme
    straddles_knots: bool = False
    """Whether steps may pass over the times at which a local volatility or a rate changes, as few steps must."""
    has_plain_bridges: bool = False
    """Whether the bridges make no allowance for skew, as a reverse pass needs."""
    greek_moves: GreekMoves = _DEFAULT_MOVES
    splits_first_step: bool = False
    """Whether the default grid splits its first step. It has one step a date otherwise."""
    lists_cash_flows: bool = True
    """Whether the contract's cash flows are to be listed, if it has any."""

    @classmethod
    def of(cls, contract: Contract, model: Model, method: Method, moves: GreekMoves = _DEFAULT_MOVES) -> "Problem":
        schemes = model.traits.schemes
        if method.scheme != "auto" and method.scheme not in schemes:
            raise refuse("/method/scheme", f"This model has the schemes: auto, {', '.join(schemes)}.")
        problem = cls(
            in_model(contract, model),
            model,
            schemes[0] if method.scheme == "auto" else method.scheme,
            greek_moves=moves,
        )
        if model.random_rates and contract.inner_contract():
            raise refuse("/model/rate_model", "A compound option cannot be priced under random rates. Drop this.")
        if problem.jump_rows > 2 * MAX_MONITORED_JUMPS:
            detail = f"At most {MAX_MONITORED_JUMPS} jumps a path can be monitored continuously. Monitor on dates."
            raise refuse("/model/jumps" if problem.asset is model else "/model/assets", detail)
        return problem

    def under(self, shift: Shift, model: Model) -> "Problem":
        """The problem with the contract as this shift leaves it, under the shifted `model`.

        If the contract is no different, the problem is returned as it is, with its unshifted model.
        """
        contract = contract_under(self.contract, shift, model)
        return self if contract is self.contract else replace(self, contract=contract, model=model)

    def simulator(self, grid: Grid, model: Model | None = None) -> Simulator:
        """A simulator for walks, under the problem's model or a shifted one."""
        watches = self.needs.watches
        wants = Wants(bridges=bool(watches), watches=watches, random_rates=not self.is_settled)
        return Simulator(model or self.model, grid, self.scheme, wants)

    @cached_property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def asset(self) -> AssetModel | None:
        """The model's asset if it has only one, and else None."""
        return self.model.asset_models[0] if self.assets == 1 else None

    @cached_property
    def jump_sources(self) -> list[JumpSource]:
        return [source for asset in self.model.asset_models for source in asset.jump_sources]

    @property
    def steps_in_logs(self) -> bool:
        return self.scheme not in self.traits.schemes_in_spot

    @property
    def is_martingale(self) -> bool:
        """Whether the forward is known, and the scheme keeps it exactly."""
        return self.steps_in_logs and self.traits.knows_forwards

    @cached_property
    def state_moments(self) -> HasStateMoments | None:
        return self.asset if isinstance(self.asset, HasStateMoments) and self.scheme != "euler" else None

    @property
    def has_normal_steps(self) -> bool:
        """Whether the kernel reports free noise for every step."""
        return self.traits.is_scale_free and self.traits.reports_free_noise and self.steps_in_logs

    @cached_property
    def needs(self) -> Needs:
        return self.contract.needs()

    @cached_property
    def program(self) -> Program | None:
        return self.contract.program(self.assets)

    @cached_property
    def reporting_program(self) -> Program | None:
        return self.contract.reporting_program(self.assets)

    @property
    def bridge_series(self) -> int:
        """How many normals each step takes for a program's extremes."""
        return len(self.needs.watches) * self.assets

    @cached_property
    def walked_programs(self) -> tuple[Program, ...]:
        """The programs that a walk runs, if the contract should be walked.

        A lognormal model can step in the spots themselves, and averaging those is quicker than any walk.
        """
        is_averaged = self.needs.reads_every_spot and self.traits.is_lognormal
        return () if is_averaged else self.contract.walked_programs(self.assets)

    @property
    def funds_itself(self) -> bool:
        """Whether the payoff is all a program's, and so takes no funding from the discounts of the paths."""
        return self.program is not None and not self.conditioning

    @cached_property
    def reversible(self) -> Program | None:
        """The program that a reverse pass runs, if the contract can be stated as one."""
        return self.contract.as_program(self.assets)

    @property
    def has_payoff_adjoints(self) -> bool:
        """Whether the contract gives the slopes of its bridges itself."""
        assets, drops = self.model.asset_models, self.model.cash_dividends(self.horizon)
        is_plain = (
            self.needs.continuous and not self.jump_sources and not any(isinstance(asset, HasState) for asset in assets)
        )
        is_plain = is_plain and not (self.is_certain or self.traits.has_random_rates)
        return is_plain and self.contract.has_payoff_adjoints(self.assets, drops, bool(self.bias_order))

    @cached_property
    def dates(self) -> Vector:
        # A rebate that is paid at a touch is discounted from within its step.
        knots = curves.knots(self.contract.funding) if self.needs.continuous and not self.needs.watches else ()
        return simulation_dates(self.model, self.needs, straddles_knots=self.straddles_knots, more_knots=knots)

    @property
    def horizon(self) -> float:
        return float(self.dates[-1])

    @property
    def assets(self) -> int:
        return int(self.model.spots.size)

    @cached_property
    def unread_assets(self) -> frozenset[int]:
        """The assets that the payoff leaves out, unless it leaves out all. A quanto reads its exchange rate too."""
        weights = self.contract.written_on.scales(self.assets)
        read = np.flatnonzero(weights) if self.program is None else self.program.assets_read
        felt = {*read.tolist(), *map(self.model.exchange_rates.get, read.tolist())}
        return frozenset(range(self.assets)) - felt if read.size else frozenset()

    @cached_property
    def level(self) -> float:
        """The level of the underlying today."""
        return self.contract.level_at(self.model.spots)

    @cached_property
    def scale(self) -> float:
        return size_of(self.contract.written_on, self.model.spots)

    @property
    def smooth_range(self) -> tuple[float, float]:
        """The contract's `smooth_range`, cut short where another asset would take the lead today."""
        contract, level = self.contract, self.level
        low, high = contract.smooth_range(level)
        lead = lead_of(contract.written_on, self.model.spots) if contract.keeps_todays_level(level) else np.inf
        return max(low, level - lead), min(high, level + lead)

    @property
    def is_on_an_edge(self) -> bool:
        """Whether today's level lies on an edge of the `smooth_range`."""
        return self.level in self.smooth_range

    @cached_property
    def deviation(self) -> float:
        """The largest typical deviation of a log-spot at the horizon."""
        return float(self.model.deviation(self.horizon).max())

    @cached_property
    def is_wide(self) -> bool:
        """Whether much of the value may lie in paths that seldom come up."""
        return self.deviation * self.contract.tail_power() > WIDE_DEVIATION

    @cached_property
    def has_dividends(self) -> bool:
        return bool(self.model.cash_dividends(self.horizon))

    @cached_property
    def is_settled(self) -> bool:
        """Whether all that the contract pays is known today. A random rate can still turn a choice round."""
        has_open_choice = self.traits.has_random_rates and self.contract.has_early_exercise() and self.horizon > 0
        return self.contract.is_settled(self.level) and not has_open_choice

    @cached_property
    def is_certain(self) -> bool:
        """Whether every path pays the same. Under a random rate, even a spot without volatility moves."""
        last_expiry = self.contract.last_expiry
        is_random = self.model.deviation(last_expiry).any() or (self.traits.has_random_rates and last_expiry)
        return self.is_settled or not is_random

    @property
    def unseen(self) -> float:
        """What a kind of path that has not yet come up is taken to pay."""
        return 0.0 if self.is_certain else self.contract.size(self.scale)

    @cached_property
    def rare_events(self) -> list[tuple[float, float]]:
        return [event for asset in self.model.asset_models for event in asset.rare_events(self.horizon)]

    def effect_of(self, move: float) -> float:
        """What this relative move of the spot can do to the payoff."""
        return self.unseen * (1.0 if self.contract.has_cliffs() else min(move, 1.0))

    def rare_event_allowance(self, samples: int, shares: Sequence[float] = (1.0,)) -> float:
        """An allowance for events that, by the model, a sample of this size may well have missed.

        No statistic of the sample can tell of them. Only these `shares` of each event's chance count, each as an event
        of its own.
        """
        events = ((share * chance, move) for share in shares for chance, move in self.rare_events)
        return sum(unseen_part(chance, samples) * self.effect_of(move) for chance, move in events)

    @cached_property
    def has_heavy_tail(self) -> bool:
        """Whether the payoff has no cap, and the spot's right tail is as heavy as that of a wide lognormal one.

        The third moment decides, since it is skew that leads a sample's interval astray (Berry, 1941).
        """
        if self.contract.upside() is None or self.is_certain:
            return False
        return max(asset.log_third_moment(self.horizon) for asset in self.model.asset_models) > 3 * WIDE_DEVIATION**2

    @cached_property
    def payoff_order(self) -> float | None:
        return self.contract.bias_order(self.model.correlation_matrix)

    @cached_property
    def takes_midpoints(self) -> bool:
        return self.contract.takes_midpoints(self.model.correlation_matrix)

    @cached_property
    def has_weak_coupling(self) -> bool:
        """Whether a random variance drives the bridges, so that no midpoints can keep two levels close.

        The first correction would then cost more than it saves, so the base takes its place.
        """
        return self.takes_midpoints and self.traits.has_skew and isinstance(self.asset, HasState)

    @cached_property
    def wants_antithetic_levels(self) -> bool:
        """Whether a correction averages each fine path with its `swapped` twin (Giles and Szpruch, 2014).

        A variance in a basket, or beside a random rate, cannot follow the finer level. The twin cancels most of what
        that costs.
        """
        has_variances = any(isinstance(asset, HasState) for asset in self.model.asset_models)
        is_joined = self.assets > 1 or self.traits.has_random_rates
        return is_joined and has_variances and not self.needs.continuous and not self.nested

    @cached_property
    def uses_lamperti_bridges(self) -> bool:
        """Whether the volatility between a path and its barriers is known, so that its bridges can allow for it."""
        has_barriers = self.takes_midpoints and self.contract.log_barriers(self.dates) is not None
        return has_barriers and self.traits.has_skew and not (self.has_weak_coupling or self.has_plain_bridges)

    @property
    def jump_rows(self) -> float:
        return 2 * self.horizon * sum(source.intensity for source in self.jump_sources) if self.needs.continuous else 0

    @cached_property
    def nested(self) -> Contract | None:
        """The inner contract, if its value must be simulated too."""
        inner = self.contract.inner_contract()
        return None if inner is None or has_formula(inner, self.model, self.horizon) else inner

    @cached_property
    def bias_order(self) -> float | None:
        """The least power of the step with which the bias shrinks; None if there is no bias."""
        if self.is_settled or (self.horizon == 0 and not self.nested):
            return None
        if self.payoff_order or self.nested or (self.needs.watches and self.jump_sources):
            return self.payoff_order or 1.0
        if not self.needs.continuous or self.traits.has_exact_bridges or self.scheme != "exact":
            return self.traits.orders[self.scheme]
        # A bridge's errors go in powers of √step, from the first power of the step on. Allowing for skew removes that.
        are_plain = self.has_plain_bridges or self.needs.watches
        return min(self.traits.orders[self.scheme] or 1.0, 1.5) if self.traits.has_skew and not are_plain else 1.0

    @cached_property
    def conditioning(self) -> Conditioning | None:
        """The kind of conditioning that the contract offers, or None if it is not valid under this model."""
        kind, model = self.contract.conditioning(self.assets), self.model
        # A payoff that jumps on several dates needs free noise before each of them.
        jumps_on_the_way = not self.contract.is_continuous() and len(self.needs.dates) > 1
        if (kind == "survival" or jumps_on_the_way) and (not self.has_normal_steps or self.has_dividends):
            return None
        if kind is None or not self.traits.reports_free_noise:
            return None
        if self.jump_rows or not self.horizon or self.horizon in model.cash_dividends(self.horizon):
            return None
        # The sum must rise with the factor in every term.
        sizes = self.contract.written_on.scales(self.assets) * model.spots
        deviations = np.sqrt(np.maximum(np.diff(model.total_variance(self.dates), axis=0), 0.0))
        return kind if np.all(sizes * ((deviations * sizes) @ model.correlation_matrix) >= 0) else None

    def grid(self, steps: int) -> Grid:
        """A grid of so many steps. They go where time passes and where variance does, and some to every interval."""
        if not self.bias_order:
            return Grid.through(self.dates, steps)
        if self.has_fine_dates and steps == self.dates.size - 1 + EXTRA_FIRST_STEPS:
            gaps = np.diff(self.dates)
            return Grid(self.dates, 1 + EXTRA_FIRST_STEPS * (np.arange(gaps.size) == np.argmax(gaps > NO_TIME)))
        shares = [np.diff(self.dates), np.diff(self.model.total_variance(self.dates).sum(axis=1)).clip(0)]
        weights = np.sum([share / (share.sum() or 1.0) for share in shares], axis=0) + 0.25 / self.dates.size
        return Grid.through(self.dates, steps, weights)

    @property
    def _steps_of_model(self) -> float:
        least = FEWEST_WATCHED_STEPS if self.needs.watches else 0
        return max(least, *(asset.coarsest_steps(self.horizon) for asset in self.model.asset_models))

    def _steps_in_proportion(self, factor: int, group: int = 1) -> int:
        """The steps of a grid `factor` times as fine as the model's coarsest, in whole groups between any two dates."""
        ideal_steps = factor * self._steps_of_model
        shares = np.diff(self.dates) / self.horizon if self.horizon else np.ones(1)
        groups = int(np.ceil(shares * ideal_steps / group - 1e-9).clip(1).sum())
        return group * groups + EXTRA_FIRST_STEPS * self.splits_first_step

    @cached_property
    def coarsest_steps(self) -> int:
        if not self.bias_order:
            return self.dates.size - 1
        group = 2 if self.has_weak_coupling else 1
        return self._steps_in_proportion(max(group, self.traits.first_grid_factor), group)

    @cached_property
    def single_grid_steps(self) -> int:
        if not self.bias_order:
            return self.coarsest_steps
        factor = _SINGLE_GRID_FACTOR * self.traits.first_grid_factor
        fewest, grouped = (self._steps_in_proportion(factor, group) for group in (1, _SINGLE_GRID_FACTOR))
        return grouped if grouped <= 2 * fewest else fewest

    @cached_property
    def has_fine_dates(self) -> bool:
        """Whether a program's dates alone make steps so short that their bias seldom matters."""
        longest = np.diff(self.dates).max(initial=0)
        return bool(self.walked_programs) and longest * self._steps_of_model * FINE_GRID_FACTOR <= self.horizon

    def corrections_from(self, steps: int) -> range:
        """The indices of the corrections that a grid of this many steps starts with.

        Two show the extrapolation's error, and a third shows if that is small only by chance. Where the contract's
        dates alone make a fine grid, the bias is mostly too small to matter, so the third waits until it is needed.
        On a grid as fine as daily dates make, so does the second, and all that the first shows counts as doubt.
        """
        if not self.bias_order:
            return range(0)
        if self.has_fine_dates:
            return range(1, 2)
        settled = sum(steps >= factor * self.single_grid_steps for factor in (1, _SINGLE_GRID_FACTOR))
        return range(1, MOST_FIRST_CORRECTIONS - settled + 1)

    def trusted_from(self, for_greeks: bool) -> float:
        """How many corrections it takes to believe that they shrink by the `bias_order`."""
        # A kink of the volatility near a barrier adds a bias of its own once the steps are about as short as the gap.
        if self.uses_lamperti_bridges:
            return math.inf
        return 0 if for_greeks else MOST_FIRST_CORRECTIONS
