"""A job as callers see it."""

from datetime import UTC, datetime
from typing import Any, Literal

from pricing.calibration.schema import CalibrationResult
from pricing.loss.schema import LossResult
from pricing.portfolio.schema import PortfolioResult
from pricing.result import Estimate, ProblemDetails, Reply, Result
from service.orders import JobKind

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED = ("queued", "running")


class Job(Reply):
    """Work that goes on after its request was answered."""

    id: str
    """For `/v1/jobs/{id}`."""
    kind: JobKind
    """What `result` is the answer to."""
    status: Status
    """The last three are final."""
    progress: float
    """From 0 to 1."""
    partial: Estimate | None
    """The estimate so far."""
    error: ProblemDetails | None
    """Why it failed."""
    created_at: datetime
    """In UTC."""
    started_at: datetime | None
    """In UTC."""
    finished_at: datetime | None
    """In UTC."""
    result: Result | PortfolioResult | LossResult | CalibrationResult | None
    """Once it has succeeded. A cancelled portfolio has the trades that it had finished. Null in lists."""

    @classmethod
    def of(cls, row: Any) -> "Job":
        times = {name: getattr(row, name) for name in ("created_at", "started_at", "finished_at")}
        has_partial = row.partial_estimate is not None and row.partial_error is not None
        return cls(
            id=row.id,
            kind=row.kind,
            status=row.status,
            progress=row.progress,
            partial=Estimate(estimate=row.partial_estimate, standard_error=row.partial_error) if has_partial else None,
            error=row.error and ProblemDetails.model_validate_json(row.error),
            result=None,
            **{name: seconds and datetime.fromtimestamp(seconds, UTC) for name, seconds in times.items()},
        )

    def with_result(self, result: str | None) -> str:
        """As JSON. The stored result goes in as it is, so it stays what its release wrote."""
        return f'{self.model_dump_json(exclude={"result"})[:-1]},"result":{result or "null"}}}'


class JobPage(Reply):
    """Jobs, newest first."""

    jobs: list[Job]
    """Without their results."""
    next: str | None
    """Send as `after` for the next page. Null on the last."""
