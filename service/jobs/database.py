"""Transactions on SQLite or PostgreSQL that migrate on first use, and say plainly when the database is away."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from service.jobs import formats
from service.jobs.postgres import Postgres
from service.jobs.sqlite import SqliteFile
from service.jobs.tables import contents, jobs, probe
from service.settings import Settings
from service.telemetry import log

_WAIT_SECONDS = 2.0


class StoreUnavailableError(Exception):
    """Its text, if it has one, is for callers too."""


class Database:
    def __init__(self, settings: Settings) -> None:
        url = settings.database_url.get_secret_value() if settings.database_url else ""
        self._backend: Postgres | SqliteFile
        if url.startswith("postgres"):
            self._backend = Postgres(url)
        else:
            self._backend = SqliteFile(Path(sa.make_url(url).database or "") if url else settings.data_dir / "jobs.db")
        self._is_current, self._migrating, self._logged = False, threading.Lock(), set[str]()

    def _migrate(self) -> None:
        with self._backend.begin(writes=False, is_bulky=False) as connection:
            self._backend.find_store(connection)
            self._is_current = formats.is_current(connection)
        if self._is_current:
            return
        if not self._migrating.acquire(timeout=_WAIT_SECONDS):
            raise TimeoutError("it is being migrated")
        try:
            with self._backend.begin(writes=True, is_bulky=True) as connection:
                self._backend.lock_for_migration(connection)
                formats.upgrade(connection)
            self._is_current = True
        finally:
            self._migrating.release()

    @contextmanager
    def _outages(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.IntegrityError, sa.exc.DataError):  # the fault of what was written, which no retry will mend
            raise
        except (sa.exc.SQLAlchemyError, sqlite3.Error, OSError, formats.NewerFormatError) as error:
            if (cause := str(getattr(error, "orig", error))) not in self._logged:
                log.error("The job store is unavailable", extra={"cause": cause})
            # It may come back as another database, or after another replica has migrated it.
            self._logged, self._is_current = {cause, *list(self._logged)[:8]}, False
            raise StoreUnavailableError(cause if isinstance(error, formats.NewerFormatError) else "") from None

    @contextmanager
    def transaction(self, writes: bool = True, is_bulky: bool = False, grows: bool = False) -> Iterator[sa.Connection]:
        """A bulky one may take a minute and not seconds. One that `grows` the store is refused on a full disk."""
        with self._outages():
            if not self._is_current:
                self._migrate()
            if grows:
                self._backend.require_room()
            with self._backend.begin(writes, is_bulky) as connection:
                yield connection
        if grows:
            self._logged = set()

    @contextmanager
    def clearing(self) -> Iterator[sa.Connection]:
        """A transaction that only frees space, and so works on a full disk."""
        with self._outages(), self._backend.making_room(), self.transaction(is_bulky=True) as connection:
            yield connection

    def check(self) -> None:
        """Raise unless a job could be written now."""
        with self.transaction(grows=True) as connection:
            formats.is_current(connection)
            for table in (contents, jobs):  # no row goes, but it waits for a lock on the table
                connection.execute(table.delete().where(sa.false()))
            connection.execute(probe.update().values(filler=os.urandom(16_384)))

    def close(self) -> None:
        self._backend.close()
