"""A telescoping sum of simulations (Giles, 2008): its samples, rates and checks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.estimation.simulation import Simulation
from pricing.result import Level, Multilevel

_HIGH_KURTOSIS = 100.0


@dataclass(frozen=True)
class Rung:
    """One level. Its first column is the difference; `fine` and `coarse` are the columns of its two terms."""

    simulation: Simulation
    steps: int
    fine: int = 0
    coarse: int | None = None

    @property
    def cost(self) -> float:
        return self.steps * (1.0 if self.coarse is None else 1.5)

    def read(self) -> SampleMean:
        return self.simulation.read(0)

    def report(self) -> Level:
        own, correlation = self.read(), None
        if self.coarse is not None:
            fine, coarse = self.simulation.read(self.fine).variance, self.simulation.read(self.coarse).variance
            correlation = (fine + coarse - own.variance) / (2 * math.sqrt(fine * coarse)) if fine * coarse else None
        return Level(
            steps=self.steps,
            paths=self.simulation.paths,
            mean=own.mean,
            variance=own.variance,
            correlation=correlation,
            cost=self.cost,
            kurtosis=self.simulation.samples / own.effective_size,
        )


def _decay(values: Sequence[float]) -> float:
    """The fitted power of 2 by which the values fall from each level to the next."""
    levels = [level for level, value in enumerate(values) if value > 0]
    return -float(np.polyfit(levels, np.log2([values[level] for level in levels]), 1)[0]) if len(levels) > 1 else 0.0


def summary(rungs: Sequence[Rung]) -> dict[str, object]:
    levels = [rung.report() for rung in rungs]
    finest = rungs[-1].simulation.read(rungs[-1].fine).variance * rungs[-1].steps
    spent = sum(level.variance / rung.simulation.samples for level, rung in zip(levels, rungs, strict=True))
    spent *= sum(rung.cost * rung.simulation.samples for rung in rungs)
    rates = Multilevel(
        alpha=_decay([abs(level.mean) for level in levels[1:]]),
        beta=_decay([level.variance for level in levels[1:]]),
        gamma=-_decay([level.cost for level in levels[1:]]),
        saving=finest / spent if spent else 1.0,
    )
    return {"levels": levels, "multilevel": rates}


def checks(rungs: Sequence[Rung]) -> Iterator[Notice]:
    for number, (below, rung) in enumerate(pairwise(rungs), 1):
        assert rung.coarse is not None
        miss = rung.simulation.read(rung.coarse) + below.simulation.read(below.fine) * -1.0
        if abs(miss.mean) > 4.5 * miss.standard_error + 1e-12 * abs(below.simulation.read(below.fine).mean):
            message = (
                f"Level {number}'s coarse term is {miss.mean:.2g} ± {miss.standard_error:.2g} off the level below."
            )
            yield Notice("telescoping", f"{message} Do not trust this price.")
    if (kurtosis := rungs[-1].report().kurtosis) > _HIGH_KURTOSIS:
        yield Notice("kurtosis", f"The finest level has a kurtosis of {kurtosis:.0f}, so its variance is uncertain.")
