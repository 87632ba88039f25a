"""Running sums of a book. A trade's replicates are dropped once they are added, so a checkpoint stays small."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pricing.arrays import Matrix
from pricing.errors import RequestError
from pricing.portfolio import amounts
from pricing.portfolio.trades import Answer, Priced
from pricing.result import Greek


def _plus(total: Greek | None, greek: Greek, quantity: float) -> Greek:
    methods = {greek.method, *(total.method.split(", ") if total else ())}
    estimate, error = (total.estimate, total.standard_error) if total else (0.0, 0.0)
    return Greek(
        estimate=np.add(estimate, quantity * np.array(greek.estimate)).tolist(),
        standard_error=np.add(error, abs(quantity) * np.array(greek.standard_error)).tolist(),
        method=", ".join(sorted(methods)),
    )


@dataclass(frozen=True)
class Ledger:
    sums: Matrix
    """Amounts: the book's value, and then its change in each scenario."""
    results: dict[int, str | RequestError] = field(default_factory=dict)
    """By request, as JSON."""
    not_revalued: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """The scenarios that a priced request is missing from, if any."""
    model: int | None = None
    """The place in the book of the first priced request's model."""
    greeks: dict[str, Greek] = field(default_factory=dict)
    """Those that every priced request has, if all are under that model."""

    @classmethod
    def empty(cls, scenarios: int) -> "Ledger":
        return cls(np.tile(amounts.NOTHING, (1 + scenarios, 1)))

    def with_answers(self, answers: dict[int, Answer], quantities: Sequence[float], models: Sequence[int]) -> "Ledger":
        """They are added in the order of their requests, whichever came first."""
        sums, model, greeks = self.sums, self.model, self.greeks
        results, not_revalued = dict(self.results), dict(self.not_revalued)
        for index, answer in sorted(answers.items()):
            if not isinstance(answer, Priced):
                results[index] = answer
                continue
            results[index], quantity = answer.result, quantities[index]
            sums = sums + amounts.held(answer.amounts, quantity)
            if answer.not_revalued:
                not_revalued[index] = answer.not_revalued
            if model is None:
                model, greeks = models[index], {name: _plus(None, own, quantity) for name, own in answer.greeks.items()}
            else:
                shared = [name for name in greeks if name in answer.greeks and models[index] == model]
                greeks = {name: _plus(greeks[name], answer.greeks[name], quantity) for name in shared}
        return Ledger(sums, results, not_revalued, model, greeks)
