"""What the HTTP process asks of the others, and what it hears back. All that is large stays bytes, unread."""

from dataclasses import dataclass
from typing import Literal

from pricing.estimation.run import Progress

JobKind = Literal["price", "portfolio", "loss", "calibrate"]
Kind = JobKind | Literal["paths", "csv_paths", "replay"]
Table = Literal["trades", "risk"]


@dataclass(frozen=True)
class Order:
    kind: Kind
    body: bytes
    only_check: bool = False
    """Stop where the simulation would start."""
    wants_digest: bool = False
    is_first_try: bool = False
    """For a coordinator, which then makes the first try that no worker was free for."""
    begun: bytes | None = None
    """From a first try: the request as it was read, and its journal."""
    checkpoint: bytes | None = None
    winds_up: bool = False
    """For a book that was cancelled: answer with what the checkpoint holds, and do no more."""
    as_csv: tuple[Table, str] | None = None
    """Instead of any pricing: write this table of an answer that the body has had."""


@dataclass(frozen=True)
class Reached:
    """How far an order came. If it was refused, that is raised instead."""

    answer: str | None = None
    is_checked: bool = False
    digest: str | None = None
    begun: bytes | None = None
    checkpoint: bytes | None = None
    progress: Progress = Progress()  # noqa: RUF009
