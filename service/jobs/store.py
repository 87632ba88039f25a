"""Every read and write of jobs. A runner holds a job by a lease, and its writes count only for its own attempt."""

import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from pricing.estimation.run import Progress
from service.jobs.database import Database
from service.jobs.schema import UNFINISHED, Job, Status
from service.jobs.tables import contents, jobs
from service.settings import Settings
from service.work import Kind

_unfinished = jobs.c.status.in_(UNFINISHED)


class QueueFullError(Exception):
    pass


class KeyReusedError(Exception):
    pass


@dataclass(frozen=True)
class Submission:
    owner: str
    kind: Kind
    body: bytes
    digest: str
    idempotency_key: str | None = None
    checkpoint: bytes | None = None
    progress: Progress = Progress()  # noqa: RUF009


@dataclass(frozen=True)
class Lease:
    id: str
    attempt: int

    @property
    def held(self) -> sa.ColumnElement[bool]:
        return (jobs.c.id == self.id) & (jobs.c.attempt == self.attempt) & (jobs.c.status == "running")


@dataclass(frozen=True)
class Claim:
    lease: Lease
    kind: Kind
    body: bytes
    checkpoint: bytes | None
    crashes: int
    progress: Progress


def _progress_values(progress: Progress) -> dict[str, Any]:
    return {
        "progress": progress.fraction,
        "partial_estimate": progress.estimate,
        "partial_error": progress.standard_error,
    }


def _owned(owner: str, job_id: str) -> sa.ColumnElement[bool]:
    return (jobs.c.id == job_id) & (jobs.c.owner == owner)


def _unclaimed(now: float) -> sa.ColumnElement[bool]:
    return _unfinished & (jobs.c.lease_until.is_(None) | (jobs.c.lease_until < now))


class Store:
    def __init__(self, settings: Settings) -> None:
        self.database, self._settings = Database(settings), settings

    def add(self, new: Submission) -> str:
        """The job's id, once it is on disk."""
        try:
            return self._add(new)
        except sa.exc.IntegrityError:  # another replica took the same key a moment ago
            return self._add(new)

    def _add(self, new: Submission) -> str:
        now = time.time()
        with self.database.transaction() as connection:
            if new.idempotency_key is not None:
                same_key = (jobs.c.owner == new.owner) & (jobs.c.idempotency_key == new.idempotency_key)
                if earlier := connection.execute(sa.select(jobs.c.id, jobs.c.digest).where(same_key)).first():
                    if earlier.digest != new.digest:
                        raise KeyReusedError
                    return str(earlier.id)
            if self._depth(connection) >= self._settings.max_queued_jobs:
                raise QueueFullError
            # Ids sort by time, which gives pages their order.
            job_id = f"{int(now * 1e6):014x}{secrets.token_hex(9)}"
            identity = {name: getattr(new, name) for name in ("owner", "kind", "digest", "idempotency_key")}
            state = {"status": "queued", "attempt": 0, "crashes": 0, "waiting_since": now, "created_at": now}
            connection.execute(jobs.insert().values(id=job_id, **identity, **state, **_progress_values(new.progress)))
            connection.execute(contents.insert().values(job_id=job_id, body=new.body, checkpoint=new.checkpoint))
        return job_id

    @staticmethod
    def _depth(connection: sa.Connection) -> int:
        return connection.execute(sa.select(sa.func.count()).where(_unfinished)).scalar_one()

    def depth(self) -> int:
        with self.database.transaction(writes=False) as connection:
            return self._depth(connection)

    def get(self, owner: str, job_id: str) -> tuple[Job, str | None] | None:
        """The job, and its result as JSON."""
        with self.database.transaction(writes=False) as connection:
            row = connection.execute(
                sa.select(jobs, contents.c.result).join(contents).where(_owned(owner, job_id))
            ).first()
        return (Job.of(row), row.result) if row else None

    def page(self, owner: str, status: Status | None, after: str | None, limit: int) -> list[Job]:
        query = sa.select(jobs).where(jobs.c.owner == owner).order_by(jobs.c.id.desc()).limit(limit)
        query = query.where(jobs.c.status == status) if status else query
        with self.database.transaction(writes=False) as connection:
            return [Job.of(row) for row in connection.execute(query.where(jobs.c.id < after) if after else query)]

    def cancel(self, owner: str, job_id: str) -> None:
        self._end(_owned(owner, job_id) & _unfinished, job_id, {"status": "cancelled"})

    def delete(self, owner: str, job_id: str) -> bool:
        with self.database.transaction() as connection:
            return bool(connection.execute(jobs.delete().where(_owned(owner, job_id) & ~_unfinished)).rowcount)

    def expire(self) -> None:
        with self.database.transaction() as connection:
            connection.execute(jobs.delete().where(jobs.c.finished_at < time.time() - self._settings.job_ttl_seconds))

    def waiting(self, other_than: Sequence[str], limit: int) -> list[Lease]:
        """Jobs that nobody holds, longest waiting first, each with its last attempt."""
        query = sa.select(jobs.c.id, jobs.c.attempt).where(_unclaimed(time.time()) & jobs.c.id.not_in(other_than))
        with self.database.transaction(writes=False) as connection:
            return [Lease(*row) for row in connection.execute(query.order_by(jobs.c.waiting_since).limit(limit))]

    def claim(self, last: Lease) -> Claim | None:
        """None if another runner was quicker."""
        now, lease = time.time(), Lease(last.id, last.attempt + 1)
        update = jobs.update().where((jobs.c.id == last.id) & (jobs.c.attempt == last.attempt) & _unclaimed(now))
        update = update.values(
            status="running",
            attempt=lease.attempt,
            crashes=jobs.c.crashes + sa.case((jobs.c.lease_until.is_(None), 0), else_=1),
            lease_until=now + self._settings.lease_seconds,
            started_at=sa.func.coalesce(jobs.c.started_at, now),
        )
        with self.database.transaction() as connection:
            if not connection.execute(update).rowcount:
                return None
            row = connection.execute(sa.select(jobs, contents).join(contents).where(jobs.c.id == last.id)).one()
        return Claim(
            lease,
            row.kind,
            row.body,
            row.checkpoint,
            row.crashes,
            Progress(row.progress, row.partial_estimate, row.partial_error),
        )

    def renew(self, running: Mapping[Lease, Progress]) -> list[Lease]:
        """Extend the leases and record progress. Returns those that are lost."""
        renewal = (
            jobs.update()
            .where(jobs.c.lease_until.is_not(None))
            .values(lease_until=time.time() + self._settings.lease_seconds)
        )
        with self.database.transaction() as connection:
            return [
                lease
                for lease, progress in running.items()
                if not connection.execute(renewal.where(lease.held).values(_progress_values(progress))).rowcount
            ]

    def save(self, lease: Lease, checkpoint: bytes, release: bool = False) -> bool:
        """With `release`, the job also goes to the back of the queue for any runner to take."""
        values = {"crashes": 0} | ({"lease_until": None, "waiting_since": time.time()} if release else {})
        with self.database.transaction() as connection:
            if held := bool(connection.execute(jobs.update().where(lease.held).values(values)).rowcount):
                connection.execute(contents.update().where(contents.c.job_id == lease.id).values(checkpoint=checkpoint))
        return held

    def succeed(self, lease: Lease, result: str, final: Progress) -> bool:
        return self._end(lease.held, lease.id, {"status": "succeeded", **_progress_values(final)}, result)

    def fail(self, lease: Lease, error: str) -> bool:
        return self._end(lease.held, lease.id, {"status": "failed", "error": error})

    def _end(
        self, which: sa.ColumnElement[bool], job_id: str, values: dict[str, Any], result: str | None = None
    ) -> bool:
        update = jobs.update().where(which).values(finished_at=time.time(), lease_until=None, **values)
        with self.database.transaction() as connection:
            if ended := bool(connection.execute(update).rowcount):
                connection.execute(
                    contents.update().where(contents.c.job_id == job_id).values(checkpoint=None, result=result)
                )
        return ended
