"""A store in one file, which keeps enough of its disk in reserve to delete jobs when that is full."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

_WAIT_SECONDS = 3
# Deleting writes to the log first. This holds a thousand pages of it, and a step of the vacuum that follows.
_RESERVE_BYTES, _PAGES_A_STEP = 8 * 2**20, 256
_INCREMENTAL = 2


class SqliteFile:
    def __init__(self, file: Path) -> None:
        self._file, self._reserve = file.absolute(), file.absolute().with_name(f"{file.name}.reserve")
        self._inode: int | None = None
        # SQLite has one writer, and makes the others sleep and retry. Queueing here is quicker.
        self._writer = threading.RLock()
        self._file.parent.mkdir(parents=True, exist_ok=True)
        self._engine = sa.create_engine(
            "sqlite://", creator=self._open, poolclass=sa.QueuePool, max_overflow=64, hide_parameters=True
        )

    def _open(self) -> Any:
        # Once seen, a file that goes missing is an outage. An empty one in its place would lose every job.
        uri = f"{self._file.as_uri()}?mode={'rwc' if self._inode is None else 'rw'}"
        connection = sqlite3.connect(
            uri, uri=True, timeout=_WAIT_SECONDS, check_same_thread=False, isolation_level=None
        )
        if not self._file.stat().st_size:
            connection.execute("PRAGMA auto_vacuum=INCREMENTAL")
        # Some builds overwrite what is deleted, which takes as much of the log as it frees.
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "secure_delete=FAST"):
            connection.execute(f"PRAGMA {pragma}")
        self._inode = self._file.stat().st_ino
        return connection

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if not self._writer.acquire(timeout=2 * _WAIT_SECONDS):
            raise TimeoutError("another write is taking too long")
        try:
            yield
        finally:
            self._writer.release()

    @contextmanager
    def begin(self, writes: bool, is_bulky: bool) -> Iterator[sa.Connection]:
        if self._inode is not None and self._inode != self._file.stat().st_ino:
            self._engine.dispose()
        with self._writing() if writes else nullcontext(), self._engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield connection

    def find_store(self, connection: sa.Connection) -> None:
        """A file has only one."""

    def lock_for_migration(self, connection: sa.Connection) -> None:
        """A transaction that writes already keeps all others out."""

    def _is_full(self) -> bool:
        """Whether there is no room for the reserve and as much again."""
        return shutil.disk_usage(self._file.parent).free < _RESERVE_BYTES * (1 if self._reserve.exists() else 2)

    def require_room(self) -> None:
        with self._writing():
            if self._is_full():
                raise OSError("the disk is full")
            if not self._reserve.exists():
                unfinished = self._reserve.with_suffix(".part")
                try:
                    unfinished.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros would take no room on some disks
                    unfinished.rename(self._reserve)
                finally:
                    unfinished.unlink(missing_ok=True)

    @contextmanager
    def making_room(self) -> Iterator[None]:
        """Around a deletion. On a full disk it gets the reserve, and the pages that it frees go back to the disk."""
        with self._writing():
            if is_full := self._is_full():
                self._reserve.unlink(missing_ok=True)
            yield
            if is_full:
                with suppress(sqlite3.Error), closing(self._open()) as connection:
                    self._shrink(connection)

    @staticmethod
    def _shrink(connection: sqlite3.Connection) -> None:
        def read(pragma: str) -> int:
            return int(connection.execute(f"PRAGMA {pragma}").fetchone()[0])

        # A file of format 1 must first be written anew, which works once what is left of it fits twice.
        if read("auto_vacuum") != _INCREMENTAL and read("freelist_count"):
            connection.executescript("PRAGMA auto_vacuum=INCREMENTAL; VACUUM")
        for _ in range(read("freelist_count") // _PAGES_A_STEP + 1):
            connection.executescript(f"PRAGMA incremental_vacuum({_PAGES_A_STEP})")
            with suppress(sqlite3.OperationalError):  # the log may hold more than fits until the file has shrunk
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self._engine.dispose()
