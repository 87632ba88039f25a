"""A simulation that grows: an integrand, computed in blocks of tiles, and the tally of its samples so far."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pricing.arrays import Indices, Matrix
from pricing.estimation.interval import SampleMean, sample_mean
from pricing.estimation.run import Run, Task
from pricing.estimation.tally import Tally
from pricing.sampling.nets import REPLICATES
from pricing.sampling.sampler import Sampler, Sampling

# Short enough that a cancel or a quick request never waits long, and long enough to hide the trip to a worker.
BLOCK_NANOSECONDS = 24e6
# A megabyte an array: smaller tiles lose more to Python's overhead than they gain in the cache.
_TILE_NUMBERS = 131_072
_WIDEST_TILE = 32_768
# A first sample takes about a block's time, but has enough paths to show its variance, and no more than a quick
# request needs.
_FIRST_NANOSECONDS, _FEWEST_FIRST, _MOST_FIRST = 8e6, 256, 2_048
# One part of a run, at its smallest, may take this share of the time allowed.
_AFFORDABLE_SHARE = 0.1
# A quasi-random sample doubles, and its error may then fall as fast as n^-1.25. Expecting that avoids overshooting.
_QUASI_RANDOM_RATE = 1.25
# A quasi-random sample whose variance is not even this many times below plain sampling's has little balance to lose
# between powers of two. It grows by a sixteenth of a power of two at a time, as a plain sample does.
_QUASI_RANDOM_GAIN, _SMALL_STEPS = 8.0, 16
# A watcher is called this often at most, since it reads every level.
_WATCH_SECONDS = 0.1

_simulated = threading.local()


def paths_simulated() -> int:
    """How many paths this thread has simulated so far, for metrics."""
    return getattr(_simulated, "paths", 0)


def power_of_two(size: float, lowest: int, highest: int) -> int:
    """The largest power of two that is at most `size`, kept within the limits."""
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
        """The cost of one path by a model, not a measurement: what depends on it must be the same on every run."""
        raise NotImplementedError

    def evaluate(self, normals: Matrix) -> Matrix:
        """The samples [column, path] for these normals [dimension, path], which may be overwritten."""
        raise NotImplementedError

    @property
    def ranking(self) -> Sequence[int]:
        """The dimensions, most important first; by default as they come."""
        return ()

    @property
    def tile(self) -> int:
        return power_of_two(_TILE_NUMBERS / max(self.numbers_a_path, 1), REPLICATES, _WIDEST_TILE)

    @property
    def block_nanoseconds(self) -> float:
        return BLOCK_NANOSECONDS

    @property
    def least_block(self) -> int:
        return REPLICATES

    @property
    def tile_nanoseconds(self) -> float:
        """The fixed cost of a tile, whatever its size."""
        return 0.0

    @property
    def most_block(self) -> int:
        return 1 << 22

    @property
    def numbers_a_path(self) -> float:
        return self.dimension

    @property
    def value_columns(self) -> int:
        """How many columns come before the columns of any Greeks."""
        return 1

    def rare_event_allowance(self, samples: int) -> float:
        """What to add to the price's half-width, for events that the model says so few samples may have missed."""
        return 0.0

    def is_affordable(self, seconds: float) -> bool:
        """Whether a first sample suits so short a run. The cost model decides, so the machine's load plays no part."""
        return _FEWEST_FIRST * self.path_nanoseconds < _AFFORDABLE_SHARE * seconds * 1e9

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.source.sampling, self.source.seed, self.source.stream, self.dimension, self.ranking)

    def samples(self, first: int, count: int, evaluate: Callable[[Matrix], Matrix] | None = None) -> Matrix:
        normals, evaluate = self.sampler.normals(first, count), evaluate or self.evaluate
        _simulated.paths = paths_simulated() + count * self.source.paths_a_sample
        if not self.source.antithetic:
            return evaluate(normals)
        return np.asarray(0.5 * (evaluate(-normals) + evaluate(normals)))

    def tiles(self, part: range) -> list[tuple[int, int]]:
        starts = part[:: self.tile]
        return [(first, min(starts.step, part.stop - first)) for first in starts]

    def __call__(self, part: range) -> Tally:
        return self.tallied(part, self.evaluate)

    def tallied(self, part: range, evaluate: Callable[[Matrix], Matrix]) -> Tally:
        tally = None
        with np.errstate(all="ignore"):  # an overflow shows in the tally, and is reported from there
            for first, count in self.tiles(part):
                samples = self.samples(first, count, evaluate)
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


class Simulation:
    def __init__(self, integrand: Integrand, confidence: float, most_first: float = math.inf) -> None:
        self.integrand, self.source, self._confidence = integrand, integrand.source, confidence
        self._most_first = most_first
        self.tally: Any = None
        self.shares_with: Simulation | None = None
        """A simulation that has the same first columns on the same random numbers, and so can use these samples."""
        self.carrier: Simulation | None = None
        """A simulation that shares its samples with this one, and grows in its place while their sizes are equal."""
        self._tuned: Callable[[], Integrand] | None = None

    def tuned_by(self, tuned: Callable[[], Integrand]) -> Self:
        """Put off a pilot run until paths are wanted."""
        self._tuned = tuned
        return self

    @property
    def samples(self) -> int:
        return int(self.tally.count) if self.tally else 0

    @property
    def paths(self) -> int:
        return self.samples * self.source.paths_a_sample

    @property
    def sample_cost(self) -> float:
        return self.integrand.path_nanoseconds * self.source.paths_a_sample

    @property
    def least_seconds(self) -> float:
        """The time that the smallest block takes, by the cost model."""
        return 1e-9 * (self.integrand.tile_nanoseconds + self.integrand.least_block * self.sample_cost)

    @property
    def fewest(self) -> int:
        return max(_FEWEST_FIRST, self.integrand.least_block)

    @property
    def first_size(self) -> int:
        return int(min(power_of_two(_FIRST_NANOSECONDS / self.sample_cost, self.fewest, _MOST_FIRST), self._most_first))

    def growth(self) -> Iterator[tuple[int, float]]:
        """Yield the sizes to grow to, each with the share of the variance at the size before that should be left."""
        size, estimate = self.samples, self.read()
        gains = (
            self.source.is_quasi_random and estimate.variance >= _QUASI_RANDOM_GAIN * size * estimate.standard_error**2
        )
        while True:
            before, power = size, power_of_two(size, 1, size)
            step = power if gains else max(power // _SMALL_STEPS, REPLICATES)
            size = (size // step + 1) * step
            yield size, (before / size) ** (2 * _QUASI_RANDOM_RATE if gains else 1)

    def work_for(self, samples: int) -> tuple[Integrand, Blocks]:
        if self._tuned:
            self.integrand, self._tuned = self._tuned(), None
        # Rounding down to a power of two takes off 1 / √2 on average.
        size = power_of_two(
            self.integrand.block_nanoseconds * 2**0.5 / self.sample_cost,
            self.integrand.least_block,
            self.integrand.most_block,
        )
        return self.integrand, Blocks(range(self.samples, samples, size))

    def update(self, tally: Any) -> None:
        self.tally = tally
        if (other := self.shares_with) and other.samples < self.samples:
            other.tally = tally.first(self.integrand.value_columns)

    def keep(self, columns: Indices, integrand: Integrand) -> None:
        """Go on with these columns, which are all that the new `integrand` has."""
        self.integrand, self.tally = integrand, self.tally.only(columns)

    def read(
        self, column: int = 0, unseen: float = 0.0, jumps: bool = False, unhit_term_size: float = 0.0
    ) -> SampleMean:
        return sample_mean(
            self.tally, column, self._confidence, self.source.is_quasi_random, unseen, jumps, unhit_term_size
        )

    def read_extra(
        self, column: int, unseen: float = 0.0, jumps: bool = False, unhit_term_size: float = 0.0
    ) -> SampleMean:
        """The mean of a column, which is counted from the first column of the Greeks."""
        return self.read(self.integrand.value_columns + column, unseen, jumps, unhit_term_size)


def work_of(simulations: Iterable[Simulation]) -> float:
    """The work that the simulations have done so far, in nanoseconds of the cost model."""
    return sum(simulation.samples * simulation.sample_cost for simulation in simulations)


def grow(sizes: Mapping[Simulation, int], run: Run, watch: Callable[[], None] | None = None) -> None:
    """Grow the simulations to these sizes in one round, or as far as time allows."""
    sizes = {(s.carrier if s.carrier and s.carrier.samples == s.samples else s): size for s, size in sizes.items()}
    before = {simulation: simulation.tally for simulation, size in sizes.items() if size > simulation.samples}
    if not before:
        return
    watched = run.seconds - _WATCH_SECONDS

    def take_in(added: Sequence[Any]) -> None:
        for (simulation, tally), more in zip(before.items(), added, strict=True):
            if more is not None:
                simulation.update(tally + more if tally else more)

    def take_in_and_watch(added: Sequence[Any]) -> None:
        nonlocal watched
        if watch and run.seconds > watched + _WATCH_SECONDS:
            watched = run.seconds
            take_in(added)
            watch()

    fewest = 0 if all(before.values()) else len(before)  # a start needs some samples of each, however late it is
    work = [simulation.work_for(sizes[simulation]) for simulation in before]
    take_in(run.gather_all(work, take_in_and_watch if run.reports else None, fewest))


def start(simulations: Sequence[Simulation], run: Run) -> None:
    grow({simulation: simulation.first_size for simulation in simulations}, run)
