"""Sensitivities have no tolerance. They get the price's paths, and what else they need in proportion to its work."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pricing.arrays import Vector
from pricing.estimation.levels import Levels
from pricing.estimation.rule import fill, sizes_within
from pricing.estimation.run import Report, Run
from pricing.estimation.simulation import Simulation, work_of
from pricing.request import Method
from pricing.sampling.nets import REPLICATES

# Beyond the price's own paths, the finer grids and the check on the smoothing get this share of their work.
_SHARE_FOR_BIAS = 0.1
# This much work is hardly noticed. It goes to a price that needed few paths, as when a control variate took its noise.
FREE_NANOSECONDS = 6e7


def _shares(noises: Mapping[Simulation, Vector]) -> dict[Simulation, float]:
    """Each simulation's share of a figure's variance, on average over the figures."""
    variances = np.square(list(noises.values()))
    return dict(zip(noises, (variances / (variances.sum(axis=0) + 1e-300)).mean(axis=1).tolist(), strict=True))


class Budget:
    """What the sensitivities may take, given what the price took."""

    def __init__(
        self, price_levels: Levels, corrections: int, method: Method, run: Run, paths: int = 0, free: float = 1.0
    ) -> None:
        """The base gets so many `paths`, or else as many as the price. `free` is a multiple of `FREE_NANOSECONDS`."""
        self._free = FREE_NANOSECONDS * free
        self._run, self._is_fixed, self.paths = run, bool(method.paths), paths or price_levels.base.paths
        self._beside_base = work_of(price_levels.simulations[1 : 1 + corrections]) / work_of([price_levels.base])

    def spend(
        self, simulations: Sequence[Simulation], noises: Callable[[], Mapping[Simulation, Vector]], report: Report
    ) -> None:
        """Grow the base, which is the first simulation, to its paths.

        Then spend the rest where it cuts most variance.
        """
        base = simulations[0]
        samples = max(-(-self.paths // (base.source.paths_a_sample * REPLICATES)) * REPLICATES, base.samples)
        allowed = max(samples * base.sample_cost * (1 + max(self._beside_base, _SHARE_FOR_BIAS)), self._free)

        def watch() -> None:
            report(min(work_of(simulations) / allowed, 1.0))

        fill({base: samples}, self._run, watch, watch)
        for share in (0.5, 1.0):  # the first samples of a correction show its variance only roughly
            shares = {s: part for s, part in _shares(noises()).items() if s is not base or not self._is_fixed}
            fill(sizes_within(shares, share * (allowed - work_of(simulations))), self._run, watch, watch)
