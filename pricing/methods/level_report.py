"""The levels of a multilevel sum as diagnostics: their samples, their rates, and checks on them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pricing.errors import Notice
from pricing.estimation.simulation import Simulation
from pricing.measures.integrands import COARSE, DIFFERENCE, FINE
from pricing.result import Level, Multilevel

# Above this kurtosis a level's variance is uncertain. The limit is Giles's (2015, section 3.3).
_HIGH_KURTOSIS = 100.0
# Two levels may disagree by this many standard errors. Chance exceeds that once in 150,000 times.
_MOST_DISAGREEMENT = 4.5


@dataclass(frozen=True)
class Term:
    simulation: Simulation
    steps: int
    is_lowest: bool
    weight: float = 1.0

    @property
    def cost(self) -> float:
        return self.steps * (1.0 if self.is_lowest else 1.5)

    @property
    def fine_column(self) -> int:
        return DIFFERENCE if self.is_lowest else FINE

    def report(self) -> Level:
        difference, correlation = self.simulation.read(DIFFERENCE), None
        if not self.is_lowest:
            fine, coarse = self.simulation.read(FINE).variance, self.simulation.read(COARSE).variance
            correlation = (
                (fine + coarse - difference.variance) / (2 * math.sqrt(fine * coarse)) if fine * coarse else None
            )
        return Level(
            steps=self.steps,
            paths=self.simulation.paths,
            mean=self.weight * difference.mean,
            variance=difference.variance,
            correlation=correlation,
            cost=self.cost,
            kurtosis=self.simulation.samples / difference.effective_size,
        )


def _decay(values: Sequence[float]) -> float:
    """Return the fitted power of 2 by which the values fall from each level to the next."""
    levels = [level for level, value in enumerate(values) if value > 0]
    return -float(np.polyfit(levels, np.log2([values[level] for level in levels]), 1)[0]) if len(levels) > 1 else 0.0


def summary(terms: Sequence[Term]) -> dict[str, object]:
    levels = [term.report() for term in terms]
    finest = terms[-1].simulation.read(terms[-1].fine_column).variance * terms[-1].steps
    spent = sum(level.variance / term.simulation.samples for level, term in zip(levels, terms, strict=True))
    spent *= sum(term.cost * term.simulation.samples for term in terms)
    rates = Multilevel(
        alpha=_decay([abs(term.simulation.read(DIFFERENCE).mean) for term in terms[1:]]),
        beta=_decay([level.variance for level in levels[1:]]),
        gamma=-_decay([level.cost for level in levels[1:]]),
        saving=finest / spent if spent else 1.0,
    )
    return {"levels": levels, "multilevel": rates}


def checks(terms: Sequence[Term]) -> Iterator[Notice]:
    """Yield a notice for each pair of levels that does not telescope, and for a high kurtosis on the finest level."""
    for number, (below, term) in enumerate(pairwise(terms), 1):
        fine_below = below.simulation.read(below.fine_column)
        miss = term.simulation.read(COARSE) + fine_below * -1.0
        if abs(miss.mean) > _MOST_DISAGREEMENT * miss.standard_error + miss.allowance + 1e-12 * abs(fine_below.mean):
            message = (
                f"Level {number}'s coarse term is {miss.mean:.2g} ± {miss.standard_error:.2g} off the level below."
            )
            yield Notice("telescoping", f"{message} Do not trust this price.")
    if (kurtosis := terms[-1].report().kurtosis) > _HIGH_KURTOSIS:
        yield Notice("kurtosis", f"The finest level has a kurtosis of {kurtosis:.0f}, so its variance is uncertain.")
