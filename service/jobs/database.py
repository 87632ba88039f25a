"""Connections to SQLite or PostgreSQL that migrate on first use, and say plainly when the database is away."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command, config, util

from service.jobs.tables import probe
from service.settings import Settings
from service.telemetry import log

_MIGRATION_LOCK = 0x6D637072
_LEAST_FREE_BYTES = 2**20


class StoreUnavailableError(Exception):
    pass


class Database:
    def __init__(self, settings: Settings) -> None:
        given = settings.database_url and settings.database_url.get_secret_value()
        url = sa.make_url(given) if given else sa.URL.create("sqlite", database=str(settings.data_dir / "jobs.db"))
        self._file = Path(url.database or "").absolute() if url.get_backend_name() == "sqlite" else None
        self._inode: int | None = None
        self._migrated, self._failing, self._migrating = False, False, threading.Lock()
        # SQLite has one writer, and makes the others sleep and retry. Queueing here is quicker.
        self._writer = threading.Lock() if self._file else nullcontext()
        if self._file:
            self._file.parent.mkdir(parents=True, exist_ok=True)
            self._engine = sa.create_engine(
                "sqlite://", creator=self._open_file, poolclass=sa.QueuePool, max_overflow=64, hide_parameters=True
            )
        else:
            # A replica that freezes in mid-transaction must not keep a job's row locked against its successor.
            limits = {
                "connect_timeout": 3,
                "tcp_user_timeout": 5_000,
                "options": "-c idle_in_transaction_session_timeout=5000",
            }
            url = url.set(drivername="postgresql+psycopg")
            self._engine = sa.create_engine(
                url, connect_args=limits, pool_pre_ping=True, pool_size=10, pool_timeout=5, hide_parameters=True
            )

    def _open_file(self) -> Any:
        # Once seen, a file that goes missing is an outage. An empty one in its place would lose every job.
        assert self._file is not None
        uri = f"{self._file.as_uri()}?mode={'rwc' if self._inode is None else 'rw'}"
        connection = sqlite3.connect(uri, uri=True, timeout=5, check_same_thread=False, isolation_level=None)
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {pragma}")
        self._inode = self._file.stat().st_ino
        return connection

    def _migrate(self) -> None:
        with self._migrating:
            if self._migrated:
                return
            with self._engine.begin() as connection:
                connection.exec_driver_sql(
                    "BEGIN IMMEDIATE" if self._file else f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
                )
                settings = config.Config(attributes={"connection": connection})
                settings.set_main_option("script_location", "service.jobs:migrations")
                command.upgrade(settings, "head")
            self._migrated = True

    @contextmanager
    def transaction(self, writes: bool = True) -> Iterator[sa.Connection]:
        try:
            if self._file and self._inode not in (None, self._file.stat().st_ino if self._inode else None):
                self._engine.dispose()
            self._migrate()
            with self._writer if writes else nullcontext(), self._engine.begin() as connection:
                if self._file:
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")
                yield connection
            self._failing &= not writes
        except sa.exc.IntegrityError:
            raise
        except (sa.exc.SQLAlchemyError, sqlite3.Error, OSError, util.CommandError) as error:
            if not self._failing:
                log.error("The job store is unavailable", extra={"cause": str(getattr(error, "orig", error))})
            self._failing, self._migrated = True, False
            raise StoreUnavailableError from error

    def check(self) -> None:
        """Raise unless a job could be written now."""
        with self.transaction() as connection:
            connection.execute(probe.update().values(filler=os.urandom(16_384)))
            if self._file and shutil.disk_usage(self._file.parent).free < _LEAST_FREE_BYTES:
                raise OSError("the disk is full")

    def close(self) -> None:
        self._engine.dispose()
