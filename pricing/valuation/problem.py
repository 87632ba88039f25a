"""A contract under a model, and what follows from the pair."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.base import Conditioning, Contract
from pricing.errors import refuse
from pricing.limits import MAX_MONITORED_JUMPS
from pricing.models.base import Model, Scheme
from pricing.models.grid import Grid
from pricing.models.simulator import simulation_dates
from pricing.paths import Needs
from pricing.request import Method
from pricing.valuation.inner_value import has_formula


@dataclass(frozen=True)
class Problem:
    contract: Contract
    model: Model
    scheme: Scheme
    by_levels: bool = False

    @classmethod
    def of(cls, contract: Contract, model: Model, method: Method) -> "Problem":
        if method.scheme != "auto" and method.scheme not in model.schemes:
            raise refuse("/method/scheme", f"This model has the schemes: auto, {', '.join(model.schemes)}.")
        problem = cls(
            contract, model, model.schemes[0] if method.scheme == "auto" else method.scheme, method.type == "multilevel"
        )
        if problem.jump_rows > 2 * MAX_MONITORED_JUMPS:
            raise refuse(
                "/model/jumps", f"At most {MAX_MONITORED_JUMPS} jumps a path can be watched. Monitor on dates."
            )
        return problem

    @cached_property
    def needs(self) -> Needs:
        return self.contract.needs()

    @cached_property
    def dates(self) -> Vector:
        return simulation_dates(self.model, self.needs)

    @property
    def horizon(self) -> float:
        return float(self.dates[-1])

    @property
    def assets(self) -> int:
        return int(self.model.spots.size)

    @cached_property
    def level(self) -> float:
        """Of the underlying today."""
        return float(self.contract.written_on.of(self.model.spots[:, None])[0])

    @cached_property
    def scale(self) -> float:
        """The size of the underlying, even if it is a spread that nets to nothing."""
        return float(abs(self.contract.written_on.exposures(self.model.spots[:, None])).sum()) or 1.0

    @cached_property
    def spread(self) -> float:
        """The largest typical deviation of a log-spot at the horizon."""
        return float(self.model.spread(self.horizon).max())

    @cached_property
    def has_dividends(self) -> bool:
        return bool(self.model.cash_dividends(self.horizon))

    @cached_property
    def is_certain(self) -> bool:
        last = (self.contract.inner_contract() or self.contract).expiry
        return self.contract.is_settled(self.level) or not self.model.spread(last).any()

    @property
    def unseen(self) -> float:
        """What a kind of path that has not yet come up is taken to pay."""
        return 0.0 if self.is_certain else self.contract.size(self.scale)

    @cached_property
    def uses_bridges(self) -> bool:
        """Whether the payoff is exact if each step is a Brownian bridge."""
        return self.needs.continuous and self.contract.bias_order(self.assets) is None

    @property
    def skews_bridges(self) -> bool:
        """Allowing for skew cuts their bias, but then levels could not share midpoints, which cuts their noise."""
        return self.uses_bridges and self.model.has_skew and not self.by_levels

    @property
    def jump_rows(self) -> float:
        return 2 * self.horizon * sum(source.intensity for source in self.model.jump_sources) * self.needs.continuous

    @cached_property
    def nested(self) -> Contract | None:
        """The inner contract, if its value must be simulated too."""
        inner = self.contract.inner_contract()
        return None if inner is None or has_formula(inner, self.model, self.horizon) else inner

    @cached_property
    def bias_order(self) -> float | None:
        """The least power of the step with which the bias shrinks; None if there is no bias."""
        if self.contract.is_settled(self.level) or (self.horizon == 0 and not self.nested):
            return None
        inexact = self.nested or not self.model.is_exact(self.scheme, self.needs.continuous)
        return self.contract.bias_order(self.assets) or (1.0 if inexact else None)

    @cached_property
    def conditioning(self) -> Conditioning | None:
        kind, model = self.contract.conditioning(self.assets), self.model
        if kind == "survival":
            return kind if model.has_normal_steps(self.scheme) and not self.has_dividends and self.horizon else None
        if kind is None or self.jump_rows or not self.horizon or self.horizon in model.cash_dividends(self.horizon):
            return None
        # The sum must rise with the factor in every term.
        sizes = self.contract.written_on.scales(self.assets) * model.spots
        deviations = np.sqrt(np.maximum(np.diff(model.total_variance(self.dates), axis=0), 0.0))
        return kind if np.all(sizes * ((deviations * sizes) @ model.correlation_matrix) >= 0) else None

    def grid(self, steps: int) -> Grid:
        """Steps go where time passes and where variance does, and some to every interval."""
        if not self.bias_order:
            return Grid.through(self.dates, steps)
        shares = [np.diff(self.dates), np.diff(self.model.total_variance(self.dates).sum(axis=1)).clip(0)]
        weights = np.sum([share / (share.sum() or 1.0) for share in shares], axis=0) + 0.25 / self.dates.size
        return Grid.through(self.dates, steps, weights)

    def first_steps(self) -> int:
        lengths = np.diff(self.dates)
        if self.bias_order is None:
            return int(lengths.size)
        wanted = self.model.first_steps(self.horizon)
        in_fours = 4 * int(np.ceil(lengths / self.horizon * wanted / 4 - 1e-9).sum()) if lengths.size else wanted
        one_by_one = int(np.ceil(lengths / self.horizon * wanted - 1e-9).sum()) if lengths.size else wanted
        return in_fours if in_fours <= 2 * one_by_one else one_by_one
