"""Plan → blocks → merge.

A method asks its Run for rounds of blocks. A block is a pure function of a task and a part, and results merge
in order, so the digits do not depend on who computes them. A method decides only from merged rounds. The list
of those rounds is therefore a checkpoint: run the method again, hand them back, and it is where it was.
"""

import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, fields
from typing import Any, Protocol, TypeVar

_PULSE_SECONDS = 0.1
# A book's parts aim to end within this share of its time. The rest is for the least work of parts that are late, and
# for the answer.
_AIMED_SHARE = 0.93
Value = TypeVar("Value")
Report = Callable[[float], None]
"""A function that is told what share of some work is done."""


def unheard(_share: float) -> None:
    """A report that goes nowhere."""


def between(report: Report, first: float, last: float) -> Report:
    """A report for the part of the work that lies between these two shares of the whole."""
    return lambda share: report(first + share * (last - first))


class Task:
    """The base of frozen dataclasses that compute blocks. Cached properties are rebuilt by each worker."""

    def __call__(self, part: Any) -> Any:
        """Compute one block. Its result merges with the next block's by `+`."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


class Parts(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Any: ...


Work = Sequence[tuple[Task, Parts]]


def _blocks(work: Work, first: int) -> Iterator[tuple[int, Task, Any]]:
    """The blocks from the `first` on, in an order that keeps every task equally far along."""

    def places(index: int) -> Iterator[tuple[float, int, int]]:
        count = len(work[index][1])
        return ((part / count, index, part) for part in range(count))

    order = places(0) if len(work) == 1 else heapq.merge(*map(places, range(len(work))))
    for _, index, part in itertools.islice(order, first, None):
        yield index, work[index][0], work[index][1][part]


class Pending(Protocol):
    """A block in flight. A Future is one."""

    def result(self, timeout: float) -> Any: ...

    def cancel(self) -> object: ...


class Executor(Protocol):
    @property
    def width(self) -> int:
        """How many blocks to keep in flight."""

    def submit(self, task: Task, part: Any) -> Pending: ...


@dataclass(frozen=True)
class Round:
    merged: Any
    blocks: int
    elapsed: float
    finished: bool
    scope: int = 0
    """If the scope is not 0, this round stands for all the rounds of a `Run.step` at that depth."""


@dataclass(frozen=True)
class Progress:
    fraction: float = 0.0
    estimate: float | None = None
    standard_error: float | None = None


class Paused(Exception):  # noqa: N818
    """Raised by a run's `pulse` to stop it. The journal then holds all that was done."""


class Run:
    def __init__(
        self,
        executor: Executor | None = None,
        journal: Sequence[Round] = (),
        pulse: Callable[["Run"], None] | None = None,
        reports: bool = True,
    ) -> None:
        """Without an executor, blocks run here. `pulse` is called before each block and while one is awaited."""
        self.journal, self.progress = list(journal), Progress()
        self.reports, self.cut_short, self.has_advanced = reports, False, False
        self._executor, self._pulse, self._next = executor, pulse or (lambda _run: None), 0
        self._started = time.monotonic() - (journal[-1].elapsed if journal else 0.0)
        self.cuts = 0
        """How often time has run out. Unlike `cut_short`, no new allowance clears it."""
        self.salvaged: list[Any] | None = None
        self._end = math.inf
        self._deadline, self._limit, self._depth, self._is_in_parts = math.inf, math.inf, 0, False

    @property
    def elapsed(self) -> float:
        """Seconds of running. They advance only with rounds, so that a replay sees what the first run saw."""
        return self.journal[self._next - 1].elapsed if self._next else 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return max(self._deadline - self.elapsed, 1e-9)

    @property
    def expired(self) -> bool:
        return not self.has_time_for(0.0)

    def has_time_for(self, seconds: float) -> bool:
        """Whether so many seconds are left. A method that asks and hears no is taken to cut its work short."""
        self.cut_short |= (late := self.elapsed + seconds >= self._deadline)
        self.cuts += late
        return not late

    def allow(self, seconds: float) -> None:
        self._deadline, self.cut_short = min(self.elapsed + seconds, self._limit), False

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Within this context, no part is allowed time beyond so many seconds from now."""
        limit, deadline = self._limit, self._deadline
        self._limit = min(limit, self.elapsed + seconds)
        self._deadline = min(deadline, self._limit)
        try:
            yield
        finally:
            self._limit, self._deadline = limit, deadline

    @contextmanager
    def ending_in(self, seconds: float) -> Iterator[None]:
        """Limit a whole book as `at_most` does.

        Its parts aim to end a little sooner, and none begins after that time.
        """
        self._end = self.elapsed + seconds
        with self.at_most(_AIMED_SHARE * seconds):
            yield

    @property
    def is_over(self) -> bool:
        """Whether the time of `ending_in` has passed."""
        return self.elapsed >= self._end

    @contextmanager
    def until_the_end(self) -> Iterator[None]:
        """Within this context, a round is cut short only by `ending_in`."""
        deadline, self._deadline = self._deadline, self._end
        try:
            yield
        finally:
            self._deadline = deadline

    @contextmanager
    def salvaging(self, finished: Callable[[], Any]) -> Iterator[None]:
        """If a run that is being wound up is paused within this context, add what `finished` returns to `salvaged`."""
        try:
            yield
        except Paused:
            if self.salvaged is not None:
                self.salvaged.append(finished())
            raise

    @classmethod
    def winding_up(cls, journal: Sequence[Round]) -> "Run":
        """A run that goes over the journal again, and is paused before any new block."""

        def pause(_run: Run) -> None:
            raise Paused

        run = cls(journal=journal, pulse=pause)
        run.salvaged = []
        return run

    def sharing(self, parts: float) -> AbstractContextManager[None]:
        """A context for the first of so many equal parts, which share any limit that `at_most` has set."""
        return self.at_most((self._limit - self.elapsed) / parts)

    def report(self, fraction: float, estimate: float | None = None, standard_error: float | None = None) -> None:
        if not self._is_in_parts:
            self._advance(fraction, estimate, standard_error)

    def _advance(self, fraction: float, estimate: float | None = None, standard_error: float | None = None) -> None:
        if self.reports:
            self.progress = Progress(max(self.progress.fraction, min(fraction, 0.99)), estimate, standard_error)

    @contextmanager
    def in_parts(self) -> Iterator[Callable[..., None]]:
        """Within this context `report` is ignored, as it tells only of a part. The yielded function reports instead."""
        was_in_parts, self._is_in_parts = self._is_in_parts, True
        try:
            yield self._advance
        finally:
            self._is_in_parts = was_in_parts

    def gather(self, task: Task, parts: Parts, watch: Callable[[Any], None] | None = None, whole: bool = False) -> Any:
        """The merged results of all parts or, when time runs out and they need not be `whole`, of the first few."""
        fewest = len(parts) if whole else 1
        return self.gather_all([(task, parts)], watch and (lambda merged: watch(merged[0])), fewest)[0]

    def gather_all(self, work: Work, watch: Callable[[list[Any]], None] | None = None, fewest: int = 1) -> list[Any]:
        """The merged results of several tasks, which advance in step. The `fewest` blocks are done however late."""
        if self._next == len(self.journal):
            self.journal.append(Round([None] * len(work), 0, self.elapsed, finished=False))
        state, total = self.journal[self._next], sum(len(parts) for _, parts in work)
        if watch and state.blocks and not state.finished and self.salvaged is not None:
            watch(list(state.merged))
        if not state.finished:
            with closing(self._results(work, state.blocks)) as results:
                for block in results:
                    merged, blocks, now = list(state.merged), state.blocks + bool(block), self.seconds
                    if block:
                        index, result = block
                        merged[index] = result if merged[index] is None else merged[index] + result
                    finished = blocks == total or (now >= self._deadline and blocks >= fewest)
                    if block or finished:
                        self.journal[self._next] = state = Round(merged, blocks, now, finished)
                        self.has_advanced = True
                    if block and watch:
                        watch(merged)
                    if finished:
                        break
        self._next += 1
        self.cut_short |= state.blocks < total
        self.cuts += state.blocks < total
        return list(state.merged)

    @contextmanager
    def sparing(self, share: float, seconds: float = 0.0) -> Iterator[None]:
        """Within this context, time runs out early, to leave a share of the rest or so many seconds for later work."""
        deadline = self._deadline
        if deadline < math.inf:
            self._deadline -= max(share * (deadline - self.elapsed), seconds, 0.0)
        try:
            yield
        finally:
            self._deadline = deadline

    def step(self, compute: Callable[[], Value]) -> Value:
        """Run some rounds, then keep only what came of them, so that the journal stays small."""
        first, self._depth = self._next, self._depth + 1
        try:
            if first == len(self.journal) or self.journal[first].scope != self._depth:
                value = compute()
                self.journal[first:] = [
                    Round((value, self.cut_short), 0, self.seconds, finished=True, scope=self._depth)
                ]
        finally:
            self._depth -= 1
        self._next = first + 1
        value, self.cut_short = self.journal[first].merged
        self.cuts += self.cut_short
        return value

    def fold(self, count: int, advance: Callable[[Value, int], Value], value: Value) -> Value:
        """Advance a value so many times, by rounds of which only the latest value is kept."""
        first = self._next
        if first == len(self.journal):
            self.journal.append(Round((0, value), 0, self.elapsed, finished=True))
        self._next, (done, value) = first + 1, self.journal[first].merged
        for index in range(done, count):
            value = advance(value, index)
            self.journal[first:], self._next = [Round((index + 1, value), 0, self.seconds, finished=True)], first + 1
        return value

    def _results(self, work: Work, first: int) -> Generator[tuple[int, Any] | None, None, None]:
        """Each block's task and result, in order; and None while waiting, so that a late one can be given up."""
        waiting = _blocks(work, first)
        if self._executor is None:
            for index, task, part in waiting:
                self._pulse(self)
                yield index, task(part)
            return
        flying: deque[tuple[int, Pending]] = deque()
        try:
            while True:
                self._pulse(self)
                more = itertools.islice(waiting, max(self._executor.width - len(flying), 0))
                flying.extend((index, self._executor.submit(task, part)) for index, task, part in more)
                try:
                    result = flying[0][1].result(_PULSE_SECONDS)
                except TimeoutError:
                    yield None
                else:
                    yield flying.popleft()[0], result
        finally:
            for _, future in flying:
                future.cancel()
