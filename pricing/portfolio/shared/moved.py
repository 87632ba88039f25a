"""A group's paths in moved markets. All are walked side by side, so each step's normals are made once."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.merging import joined
from pricing.contracts.script.program import Program
from pricing.market.dates import ROUNDED_TIME, rolled_times
from pricing.models.base import AssetModel, Model
from pricing.models.draws import Draws
from pricing.models.joining import drivers_of, factors
from pricing.models.shift import Shift
from pricing.models.simulator import simulation_dates
from pricing.models.versions import Version, Versions, is_rescaled
from pricing.portfolio.shared.bundle import Member, bundle_in
from pricing.portfolio.shared.columns import Columns
from pricing.simulation.walker import Walker, can_drop_paths, walked_totals
from pricing.valuation.fitting import unfitted
from pricing.valuation.plan import Plan
from pricing.valuation.problem import WIDE_DEVIATION

TOTAL, LARGEST, SINGLES = range(3)
"""A scenario's columns on the base grid: the group's change, the largest of any trade, and each watched trade's."""


@dataclass(frozen=True, eq=False)
class Moved:
    """One moved market of a group."""

    model: Model
    roll: float = 0.0
    programs: tuple[Program, ...] = ()
    """If the valuation date moves on: the trades' programs as they then stand."""
    versions: dict[int, AssetModel] = field(default_factory=dict)
    """If the market can reuse some of today's steps: the assets that have moved, by their places."""

    @classmethod
    def of(cls, today: Model, model: Model, roll: float, programs: tuple[Program, ...], horizon: float) -> "Moved":
        has_todays_rates = (model.rate, model.rate_model) == (today.rate, today.rate_model)
        if roll or programs or not (has_todays_rates and np.array_equal(drivers_of(model), drivers_of(today))):
            return cls(model, roll, programs)
        pairs = list(zip(model.asset_models, today.asset_models, strict=True))
        can_reuse = any(asset == original or is_rescaled(asset, original, horizon) for asset, original in pairs)
        moved = {place: asset for place, (asset, original) in enumerate(pairs) if asset != original}
        # Versions drift along today's paths of the exchange rates.
        can_reuse &= model.path_quantos == today.path_quantos and moved.keys().isdisjoint(today.path_quantos.values())
        return cls(model, versions=moved if can_reuse else {})

    def suits(self, plan: Plan, members: Iterable[Member]) -> bool:
        """Whether today's grid and normals serve this market, and no trade's tail needs special care in it."""
        model, problem, dates = self.model, plan.problem, rolled_times(plan.grid.dates, self.roll)
        if (
            unfitted(model)
            or factors(model) != plan.factors
            or bool(model.random_rates) != problem.traits.has_random_rates
        ):
            return False
        if [type(asset) for asset in model.asset_models] != [type(asset) for asset in problem.model.asset_models]:
            return False
        if [len(asset.jump_sources) for asset in model.asset_models] != [
            len(asset.jump_sources) for asset in problem.model.asset_models
        ]:
            return False
        # A walk pays dividends only where today's stretches end.
        if not _are_among(np.array(list(model.cash_dividends(dates[-1]))), dates[[0, *plan.stretch_ends]]):
            return False
        # Without levels nothing would measure the bias of a step over a time at which a volatility changes.
        needs = replace(problem.needs, dates=tuple(dates.tolist()))
        needed = [] if problem.bias_order else [simulation_dates(model, needs)]
        if not _are_among(np.concatenate([[], *needed, *(program.times.clip(0) for program in self.programs)]), dates):
            return False
        kinds = {(member.problem.horizon, member.places, member.tail_power) for member in members}
        deviations = {horizon: model.deviation(horizon) for horizon in {kind[0] for kind in kinds}}
        return all(
            deviations[horizon][list(places)].max() * power <= WIDE_DEVIATION for horizon, places, power in kinds
        )


def _are_among(times: Vector, dates: Vector) -> bool:
    return bool(np.all(times - dates[np.searchsorted(dates, times + ROUNDED_TIME, side="right") - 1] < ROUNDED_TIME))


@dataclass(frozen=True, eq=False)
class Change:
    """A change in a group's value from one market to another."""

    before: Moved | None
    """The market that the change starts from, or None for today's."""
    after: Moved
    quantities: Vector
    """[trade]: the quantities held, with 0 for each trade whose assets' market has not moved."""
    typical_moves: float


@dataclass(frozen=True, eq=False)
class Changes(Columns):
    """The integrand of a group's changes in some scenarios. A correction has only each scenario's TOTAL column."""

    scenarios: tuple[Change, ...] = ()
    watched: tuple[int, ...] = ()
    """The trades that get a column each, because a path may cross one of their levels or meet an unhit term."""

    @cached_property
    def _markets(self) -> list[Moved]:
        """The distinct moved markets. Those that share today's walker come first."""
        markets = dict.fromkeys(
            market for change in self.scenarios for market in (change.before, change.after) if market
        )
        return sorted(markets, key=lambda market: not market.versions)

    @cached_property
    def _versions(self) -> list[Version]:
        return list(dict.fromkeys(Version(*pair) for market in self._markets for pair in market.versions.items()))

    @property
    def valuations(self) -> float:
        return 1 + len(self._markets)

    @property
    def stepped_assets(self) -> int:
        """The number of assets in today's walker. The other walkers take turns, and so need no more memory."""
        return self.plan.problem.assets + len(self._versions)

    @property
    def numbers_a_path(self) -> float:
        trades = len(bundle_in(self.plan).programs)
        return max(super().numbers_a_path, len(self._markets) * trades / 4)

    @property
    def least_block(self) -> int:
        return min(self.tile, 512)

    def _todays_walker(self, plan: Plan) -> Walker:
        """Return one walker for today's market and for each moved market that reuses some of today's steps."""
        problem, program = plan.problem, bundle_in(plan).joined
        today, columns = problem.simulator(plan.grid), dict[Version, int]()
        columns |= {version: problem.assets + number for number, version in enumerate(self._versions)}
        market = Versions(today, self._versions, problem.scheme) if columns else today
        # Lows and highs lie after all the spots, so today's program must make room for the versions too.
        programs = [program.among(range(problem.assets), market.spots) if columns else program]
        for versions in (moved.versions for moved in self._markets if moved.versions):
            places = [columns[Version(a, versions[a])] if a in versions else a for a in range(problem.assets)]
            programs.append(program.among(places, market.spots))
        return Walker(
            market, programs, self.plan.stretch_ends, marks_faults=True, drops_paths=can_drop_paths([program])
        )

    def _separate_walker(self, plan: Plan, market: Moved) -> Walker:
        simulator = plan.problem.simulator(plan.grid.under(Shift(roll=market.roll)), market.model)
        program = joined(market.programs) if market.programs else bundle_in(plan).joined
        return Walker(simulator, [program], self.plan.stretch_ends, marks_faults=True)

    @cached_property
    def _walkers(self) -> list[list[Walker]]:
        """[term, walker]: today's walker, and then one for each market that cannot share it."""
        apart = [market for market in self._markets if not market.versions]
        fine, *coarse = (
            [self._todays_walker(plan), *(self._separate_walker(plan, market) for market in apart)]
            for plan in self.plans
        )
        return [fine] * (1 + self.has_antithetic_twins) + coarse

    def _values(self, normals: Matrix) -> tuple[dict[Moved | None, Matrix], Vector | None]:
        """Return the payoffs [trade, path] in each market, and the likelihood ratios."""
        (noise, ratios), count = self.tilted_noise(normals), len(self._walkers[0])

        def draws_of_walkers(draws: Draws) -> list[Draws]:
            return [of_term for of_term in self.draws_of_terms(draws) for _ in range(count)]

        walkers = [walker for of_term in self._walkers for walker in of_term]
        totals = walked_totals(walkers, noise, draws_of_walkers, self.plan.is_single)
        fine, coarse = self.fine_and_coarse([np.vstack(totals[k : k + count]) for k in range(0, len(totals), count)])
        by_market = np.split(fine if coarse is None else fine - coarse, 1 + len(self._markets))
        return dict(zip([None, *self._markets], by_market, strict=True)), ratios

    def evaluate(self, normals: Matrix) -> Matrix:
        (values, ratios), rows = self._values(normals), []
        for change in self.scenarios:
            trade_changes = (values[change.after] - values[change.before]) * change.quantities[:, None]
            rows.append(trade_changes.sum(axis=0))
            if not self.is_correction:
                rows += [
                    np.maximum(trade_changes.max(axis=0), -trade_changes.min(axis=0)),
                    trade_changes[list(self.watched)],
                ]
        out = np.vstack(rows)
        return out if ratios is None else out * ratios
