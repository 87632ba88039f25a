"""A simulation that grows: an integrand, computed in blocks of tiles, and the tally of its samples so far."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pricing.arrays import Matrix
from pricing.estimation.interval import SampleMean, read
from pricing.estimation.run import Run, Task
from pricing.estimation.tally import Tally
from pricing.sampling.nets import REPLICATES
from pricing.sampling.sampler import Sampler, Sampling

# Short enough that a cancel or a quick request never waits long, and long enough to hide the trip to a worker.
BLOCK_NANOSECONDS = 24e6
# A megabyte an array: smaller tiles lose more to Python's overhead than they gain in the cache.
_TILE_NUMBERS = 131_072
_WIDEST_TILE = 8_192


_simulated = threading.local()


def paths_simulated() -> int:
    """By this thread so far, for metrics."""
    return getattr(_simulated, "paths", 0)


def power_of_two(size: float, lowest: int, highest: int) -> int:
    """The largest one that is at most `size`, kept within the limits."""
    return min(max(1 << max(int(size), 1).bit_length() - 1, lowest), highest)


@dataclass(frozen=True)
class Source:
    """Where an integrand's normals come from."""

    sampling: Sampling
    seed: int
    stream: int
    antithetic: bool = False

    @property
    def is_quasi_random(self) -> bool:
        return self.sampling != "pseudo"

    @property
    def paths_a_sample(self) -> int:
        return 1 + self.antithetic

    def samples_for(self, paths: int) -> int:
        samples = max(-(-paths // self.paths_a_sample), 2)
        return max(1 << (samples - 1).bit_length(), REPLICATES) if self.is_quasi_random else samples


@dataclass(frozen=True, eq=False)
class Integrand(Task):
    source: Source

    @property
    def dimension(self) -> int:
        raise NotImplementedError

    @property
    def path_nanoseconds(self) -> float:
        """A cost model, not a measurement: what depends on it must be the same on every run."""
        raise NotImplementedError

    def evaluate(self, normals: Matrix) -> Matrix:
        """From normals [dimension, path], which it may overwrite, to samples [column, path]."""
        raise NotImplementedError

    @property
    def ranking(self) -> Sequence[int]:
        """The dimensions, most important first; by default as they come."""
        return ()

    @property
    def tile(self) -> int:
        return power_of_two(_TILE_NUMBERS / max(self.numbers_a_path, 1), REPLICATES, _WIDEST_TILE)

    @property
    def least_block(self) -> int:
        return REPLICATES

    @property
    def numbers_a_path(self) -> float:
        return self.dimension

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.source.sampling, self.source.seed, self.source.stream, self.dimension, self.ranking)

    def samples(self, first: int, count: int) -> Matrix:
        normals = self._sampler.normals(first, count)
        _simulated.paths = paths_simulated() + count * self.source.paths_a_sample
        if not self.source.antithetic:
            return self.evaluate(normals)
        return np.asarray(0.5 * (self.evaluate(-normals) + self.evaluate(normals)))

    def tiles(self, part: range) -> list[tuple[int, int]]:
        return [(first, min(self.tile, part.stop - first)) for first in part[:: self.tile]]

    def __call__(self, part: range) -> Tally:
        tally = None
        with np.errstate(all="ignore"):  # an overflow shows in the tally, and is reported from there
            for first, count in self.tiles(part):
                samples = self.samples(first, count)
                tally = tally or Tally.empty(len(samples))
                tally.add(np.ascontiguousarray(samples))
        assert tally is not None
        return tally


@dataclass(frozen=True)
class Blocks:
    """Consecutive ranges of samples, made on demand."""

    starts: range

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> range:
        return range(self.starts[index], min(self.starts[index] + self.starts.step, self.starts.stop))


def next_size(source: Source, samples: int, shrink: float, most: float) -> int:
    """On the way to an error `shrink` times smaller, growing at most `most` times."""
    if source.is_quasi_random:  # the error may fall faster than 1 / n, so this must not overshoot
        return samples * power_of_two(min(shrink**0.8, most), 2, 16)
    return math.ceil(samples * min(max(1.05 * shrink * shrink, 1.2), most) / REPLICATES) * REPLICATES


class Simulation:
    def __init__(self, integrand: Integrand, run: Run, confidence: float) -> None:
        self.integrand, self.source, self._run, self._confidence = integrand, integrand.source, run, confidence
        self.sample_cost = integrand.path_nanoseconds * self.source.paths_a_sample
        self.tally: Tally | None = None

    @property
    def samples(self) -> int:
        return self.tally.count if self.tally else 0

    @property
    def paths(self) -> int:
        return self.samples * self.source.paths_a_sample

    @property
    def first_size(self) -> int:
        return power_of_two(2e7 / self.sample_cost, 512, 4_096 if self.sample_cost < 400 else 2_048)

    def grow_to(self, samples: int, watch: Callable[[Tally], None] | None = None) -> None:
        before = self.tally
        if samples <= self.samples:
            return
        size = power_of_two(BLOCK_NANOSECONDS * 1.4 / self.sample_cost, self.integrand.least_block, 1 << 22)
        blocks = Blocks(range(self.samples, samples, size))
        watch_total = watch and (lambda merged: watch(before + merged if before else merged))
        added = self._run.gather(self.integrand, blocks, watch_total)
        self.tally = before + added if before else added

    def size_for(self, shrink: float, most: float = 16) -> int:
        return next_size(self.source, self.samples, shrink, most)

    def read(self, column: int = 0, unseen: float = 0.0, jumps: bool = False, tally: Tally | None = None) -> SampleMean:
        tally = tally or self.tally
        assert tally is not None
        return read(tally, column, self._confidence, self.source.is_quasi_random, unseen, jumps)


def neediest(simulations: Sequence[Simulation], reaches: Sequence[float], budget: float) -> tuple[int, float]:
    """Which of some independent simulations to grow so that their reaches add up to `budget`, and by what shrink.

    At least cost, each squared reach is in proportion to √(variance × cost) (Giles 2008, section 5).
    """
    weights = [reach * math.sqrt(s.samples * s.sample_cost) for s, reach in zip(simulations, reaches, strict=True)]
    total = sum(weights)
    shrinks = [
        reach / max(budget * math.sqrt(weight / total), 1e-300) if weight else 0.0
        for reach, weight in zip(reaches, weights, strict=True)
    ]
    index = shrinks.index(max(shrinks))
    return index, min(shrinks[index], 1e30)
