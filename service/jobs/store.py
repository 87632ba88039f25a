"""Every read and write of jobs. A runner holds a job by a lease, and its writes count only for its own attempt."""

import codecs
import json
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
from service.orders import JobKind
from service.settings import Settings
from service.shares import Shares

_unfinished = jobs.c.status.in_(UNFINISHED)
_BULKY_BYTES = 2**20
# Leases are not renewed while jobs expire.
_EXPIRED_AT_ONCE = 200


class QueueFullError(Exception):
    pass


class KeyReusedError(Exception):
    pass


class ResultTooLargeError(Exception):
    """It holds the limit."""


@dataclass(frozen=True)
class Submission:
    owner: str
    kind: JobKind
    body: bytes
    digest: str = ""
    """Needed only with an idempotency key."""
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
    kind: JobKind
    crashes: int
    progress: Progress


def _progress_values(progress: Progress) -> dict[str, Any]:
    return {
        "progress": progress.fraction,
        "partial_estimate": progress.estimate,
        "partial_error": progress.standard_error,
    }


def _as_escapes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


codecs.register_error("json_escapes", _as_escapes)


def _in_ascii(text: str) -> str:
    """The same JSON, in the letters that every database's encoding has."""
    return text if text.isascii() else text.encode("ascii", "json_escapes").decode()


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
        now, size = time.time(), len(new.body) + len(new.checkpoint or b"")
        with self.database.transaction(is_bulky=size > _BULKY_BYTES, grows=True) as connection:
            if new.idempotency_key is not None:
                same_key = (jobs.c.owner == new.owner) & (jobs.c.idempotency_key == new.idempotency_key)
                if earlier := connection.execute(sa.select(jobs.c.id, jobs.c.digest).where(same_key)).first():
                    if earlier.digest != new.digest:
                        raise KeyReusedError
                    return str(earlier.id)
            if not self._has_room(connection, new):
                raise QueueFullError
            # Ids sort by time, which gives pages their order.
            job_id = f"{int(now * 1e6):014x}{secrets.token_hex(9)}"
            identity = {name: getattr(new, name) for name in ("owner", "kind", "digest", "idempotency_key")}
            state = {"status": "queued", "attempt": 0, "crashes": 0, "waiting_since": now, "created_at": now}
            connection.execute(jobs.insert().values(id=job_id, **identity, **state, **_progress_values(new.progress)))
            connection.execute(contents.insert().values(job_id=job_id, body=new.body, checkpoint=new.checkpoint))
        return job_id

    def _has_room(self, connection: sa.Connection, new: Submission) -> bool:
        totals = sa.select(jobs.c.owner, sa.func.count(), sa.func.sum(sa.func.length(contents.c.body))).join(contents)
        queued, settings = connection.execute(totals.where(_unfinished).group_by(jobs.c.owner)).all(), self._settings
        counts, sizes = ({row[0]: row[column] for row in queued} for column in (1, 2))
        by_count, by_size = (
            Shares(n, len(settings.keys)) for n in (settings.max_queued_jobs, settings.most_queued_bytes)
        )
        return by_count.admits(counts, new.owner, 1) and by_size.admits(sizes, new.owner, len(new.body))

    def depth(self) -> int:
        with self.database.transaction(writes=False) as connection:
            return connection.execute(sa.select(sa.func.count()).where(_unfinished)).scalar_one()

    def get(self, owner: str, job_id: str) -> tuple[Job, int] | None:
        """The job, and the size of its result."""
        with self.database.transaction(writes=False) as connection:
            # PostgreSQL knows a text's bytes without reading it. SQLite has that function only from 3.43.
            size = sa.func.length if connection.dialect.name == "sqlite" else sa.func.octet_length
            query = sa.select(jobs, size(contents.c.result).label("size")).join(contents).where(_owned(owner, job_id))
            row = connection.execute(query).first()
        return (Job.of(row), row.size or 0) if row else None

    def result(self, job_id: str, size: int) -> str | None:
        """As JSON."""
        with self.database.transaction(writes=False, is_bulky=size > _BULKY_BYTES) as connection:
            return connection.execute(sa.select(contents.c.result).where(contents.c.job_id == job_id)).scalar()

    def page(self, owner: str, status: Status | None, after: str | None, limit: int) -> list[Job]:
        query = sa.select(jobs).where(jobs.c.owner == owner).order_by(jobs.c.id.desc()).limit(limit)
        query = query.where(jobs.c.status == status) if status else query
        with self.database.transaction(writes=False) as connection:
            return [Job.of(row) for row in connection.execute(query.where(jobs.c.id < after) if after else query)]

    def cancel(self, owner: str, job_id: str) -> None:
        with self.database.clearing() as connection:
            self._end(connection, _owned(owner, job_id) & _unfinished, {"status": "cancelled"})

    def delete(self, owner: str, job_id: str) -> bool:
        with self.database.clearing() as connection:
            return bool(connection.execute(jobs.delete().where(_owned(owner, job_id) & ~_unfinished)).rowcount)

    def expire(self) -> bool:
        """Whether more may be left."""
        expired = sa.select(jobs.c.id).where(jobs.c.finished_at < time.time() - self._settings.job_ttl_seconds)
        with self.database.transaction(writes=False) as connection:
            ids = connection.execute(expired.limit(_EXPIRED_AT_ONCE)).scalars().all()
        if ids:
            with self.database.clearing() as connection:
                connection.execute(jobs.delete().where(jobs.c.id.in_(ids)))
        return len(ids) == _EXPIRED_AT_ONCE

    def waiting(self, other_than: Sequence[str], limit: int) -> list[Lease]:
        """Jobs that nobody holds, with their last attempts: by how few their key has running, then by their wait."""
        now = time.time()
        query = sa.select(jobs.c.id, jobs.c.attempt).where(_unclaimed(now) & jobs.c.id.not_in(other_than))
        held = sa.select(jobs.c.owner, sa.func.count()).where(
            (jobs.c.status == "running") & (jobs.c.lease_until >= now)
        )
        with self.database.transaction(writes=False) as connection:
            if len(self._settings.keys) > 1 and (running := connection.execute(held.group_by(jobs.c.owner)).all()):
                query = query.order_by(sa.case(*((jobs.c.owner == owner, count) for owner, count in running), else_=0))
            return [Lease(*row) for row in connection.execute(query.order_by(jobs.c.waiting_since).limit(limit))]

    def claim(self, last: Lease) -> Claim | None:
        """None if another runner was quicker, even if that one has frozen with the row locked."""
        now, lease = time.time(), Lease(last.id, last.attempt + 1)
        free = sa.select(jobs).where((jobs.c.id == last.id) & (jobs.c.attempt == last.attempt) & _unclaimed(now))
        update = jobs.update().values(
            status="running",
            attempt=lease.attempt,
            lease_until=now + self._settings.lease_seconds,
            started_at=sa.func.coalesce(jobs.c.started_at, now),
        )
        with self.database.transaction() as connection:
            if (row := connection.execute(free.with_for_update(skip_locked=True)).first()) is None:
                return None
            crashes = row.crashes + (row.lease_until is not None)
            connection.execute(update.where(jobs.c.id == last.id).values(crashes=crashes))
        return Claim(lease, row.kind, crashes, Progress(row.progress, row.partial_estimate, row.partial_error))

    def contents_of(self, job_id: str) -> tuple[bytes, bytes | None]:
        """The body and the checkpoint. For a job that has ended they are empty."""
        query = sa.select(contents.c.body, contents.c.checkpoint).join(jobs).where((jobs.c.id == job_id) & _unfinished)
        with self.database.transaction(writes=False, is_bulky=True) as connection:
            row = connection.execute(query).first()
        return (row.body, row.checkpoint) if row else (b"", None)

    def body_size(self, job_id: str) -> int:
        with self.database.transaction(writes=False) as connection:
            query = sa.select(sa.func.length(contents.c.body)).where(contents.c.job_id == job_id)
            return connection.execute(query).scalar() or 0

    def body(self, job_id: str) -> bytes:
        """As it was sent. It is empty if a release that did not keep requests ended the job."""
        with self.database.transaction(writes=False, is_bulky=True) as connection:
            return connection.execute(sa.select(contents.c.body).where(contents.c.job_id == job_id)).scalar() or b""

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

    def save(self, lease: Lease, checkpoint: bytes | None, release: bool = False) -> bool:
        """With `release`, the job also goes to the back of the queue for any runner to take."""
        values = {"crashes": 0} | ({"lease_until": None, "waiting_since": time.time()} if release else {})
        size = len(checkpoint or b"")
        kept = {"checkpoint": checkpoint} if checkpoint else {}
        with self.database.transaction(is_bulky=size > _BULKY_BYTES, grows=bool(kept)) as connection:
            return self._write(connection, lease.held, values, kept)

    def _storable(self, result: str) -> str:
        if len(result := _in_ascii(result)) > self._settings.max_result_bytes:
            raise ResultTooLargeError(self._settings.max_result_bytes)
        return result

    def keep_finished_part(self, job_id: str, result: str) -> None:
        """Of a job that was cancelled."""
        result, cancelled = self._storable(result), (jobs.c.id == job_id) & (jobs.c.status == "cancelled")
        with self.database.transaction(is_bulky=len(result) > _BULKY_BYTES, grows=True) as connection:
            self._write(connection, cancelled, {"status": "cancelled"}, {"result": result})

    def succeed(self, lease: Lease, result: str, final: Progress) -> bool:
        result = self._storable(result)
        with self.database.transaction(is_bulky=len(result) > _BULKY_BYTES, grows=True) as connection:
            return self._end(connection, lease.held, {"status": "succeeded", **_progress_values(final)}, result)

    def fail(self, lease: Lease, error: str) -> bool:
        with self.database.transaction() as connection:
            return self._end(connection, lease.held, {"status": "failed", "error": _in_ascii(error)})

    def _end(
        self,
        connection: sa.Connection,
        which: sa.ColumnElement[bool],
        values: dict[str, Any],
        result: str | None = None,
    ) -> bool:
        values |= {"finished_at": time.time(), "lease_until": None}
        return self._write(connection, which, values, {"checkpoint": None, "result": result})

    @staticmethod
    def _write(
        connection: sa.Connection, which: sa.ColumnElement[bool], state: dict[str, Any], content: dict[str, Any]
    ) -> bool:
        """Neither, if the job is no longer `which`. Its row comes last, so that no heartbeat waits for megabytes."""
        if content:
            own = contents.c.job_id == sa.select(jobs.c.id).where(which).scalar_subquery()
            connection.execute(contents.update().where(own).values(content))
        if not (is_written := bool(connection.execute(jobs.update().where(which).values(state)).rowcount)):
            connection.rollback()
        return is_written
