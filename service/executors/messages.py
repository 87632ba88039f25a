"""What passes between the HTTP process and a coordinator while an order runs."""

import pickle
from dataclasses import dataclass, field
from typing import Literal

from pricing.estimation.run import Progress, Task
from service.executors.worker import Packed
from service.orders import Reached

Command = Literal["save", "pause", "drop"]
"""Send a checkpoint; end with one; or end at once, without."""


@dataclass(frozen=True, eq=False)
class Relayed(Task):
    """A task whose parts and results travel pickled, so that the HTTP process never builds them."""

    task: Task

    def __call__(self, part: bytes) -> bytes:
        return pickle.dumps(self.task(pickle.loads(part)), pickle.HIGHEST_PROTOCOL)


@dataclass(frozen=True)
class Poll:
    """From a coordinator that waits for a block."""

    awaited: int = 0
    timeout: float = 0.0
    blocks: list[tuple[int, bytes, bytes]] = field(default_factory=list)
    """New ones: a number, the task's key and the part."""
    cancelled: list[int] = field(default_factory=list)
    tasks: dict[bytes, Packed] = field(default_factory=dict)
    """New ones, by key."""
    in_use: set[bytes] = field(default_factory=set)
    """The keys of the tasks that later blocks may name."""
    progress: Progress = Progress()  # noqa: RUF009
    has_advanced: bool = False
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Polled:
    """The reply. With neither a value nor an error, the block is not done."""

    width: int
    command: Command | None
    value: bytes | None = None
    error: BaseException | None = None


@dataclass(frozen=True)
class Ended:
    reached: Reached = Reached()  # noqa: RUF009
    error: Exception | None = None
