"""A store in PostgreSQL, or behind PgBouncer. Nothing is set beyond a transaction, and none can hang."""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import sqlalchemy as sa

from service.jobs.postgres_url import read_postgres_url
from service.telemetry import log

_MIGRATION_LOCK = 0x6D637072
_LOCK_SECONDS, _CONNECT_SECONDS, _SECONDS, _BULKY_SECONDS = 2, 3, 4, 60
# A replica that freezes in mid-transaction must not keep a job's row locked against its successor.
# A tighter limit that the operator has set stands.
_SET_LIMITS = sa.text("""
    SELECT set_config(name, value, true) FROM (VALUES
        ('lock_timeout', :lock), ('statement_timeout', :whole), ('idle_in_transaction_session_timeout', :whole)
    ) AS limits (name, value) WHERE current_setting(name)::interval NOT BETWEEN '1ms' AND value::interval
""")
_IS_LEFT_IN_PUBLIC = sa.text("""
    SELECT source = 'client' AND to_regclass('contents') IS NULL AND 4 = (
        SELECT count(*) FROM pg_tables
        WHERE schemaname = 'public' AND tablename IN ('jobs', 'contents', 'probe', 'alembic_version')
    ) FROM pg_settings WHERE name = 'search_path'
""")


def _cut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _Deadline(threading.local):
    """Cuts this thread's connection when its time is up. A frozen server's kernel keeps TCP itself alive."""

    def __init__(self, watched: set[socket.socket]) -> None:
        """`watched` has the connections of all threads."""
        self._watched = watched
        self._timer: threading.Timer | None = None
        self._socket: socket.socket | None = None

    def start(self, connection: Any, seconds: float) -> None:
        self.stop()
        self._socket = socket.socket(fileno=os.dup(connection.fileno()))
        self._watched.add(self._socket)
        self._timer = threading.Timer(seconds, _cut, [self._socket])
        self._timer.daemon = True
        self._timer.start()

    def stop(self) -> bool:
        """Whether it had passed."""
        timer, own, self._timer, self._socket = self._timer, self._socket, None, None
        if timer is None or own is None:
            return False
        has_passed = not timer.is_alive() or timer.finished.is_set()
        timer.cancel()
        timer.join()
        self._watched.discard(own)
        own.close()
        return has_passed


def _defaults(url: sa.URL) -> dict[str, Any]:
    """Where neither the URL nor libpq's variables say otherwise."""
    defaults = {
        ("connect_timeout", "PGCONNECT_TIMEOUT"): _CONNECT_SECONDS,
        ("target_session_attrs", "PGTARGETSESSIONATTRS"): "read-write" if "," in str(url.query.get("host")) else "any",
        ("client_encoding", "PGCLIENTENCODING"): "utf8",
    }
    return {
        name: own for (name, variable), own in defaults.items() if name not in url.query and variable not in os.environ
    }


class Postgres:
    def __init__(self, text: str) -> None:
        url, self._in_use, self._uses_public = read_postgres_url(text), set[socket.socket](), False
        self._deadline = _Deadline(self._in_use)
        # PgBouncer may run each transaction on another server connection, which lacks what was prepared.
        options = _defaults(url) | {"prepare_threshold": None}
        self._engine = sa.create_engine(
            url, connect_args=options, pool_size=10, pool_timeout=_LOCK_SECONDS, hide_parameters=True
        )
        # First in line, since SQLAlchemy asks a new connection a few things of its own.
        for event in ("connect", "checkout"):
            sa.event.listen(self._engine, event, lambda own, *_: self._deadline.start(own, _SECONDS), insert=True)

    def _live_connection(self, seconds: int) -> sa.Connection:
        with ExitStack() as on_failure:
            connection = on_failure.enter_context(self._engine.connect())
            connection.execute(_SET_LIMITS, {"lock": f"{_LOCK_SECONDS}s", "whole": f"{seconds}s"})
            if self._uses_public:
                connection.exec_driver_sql("SET LOCAL search_path = public")
            on_failure.pop_all()
        return connection

    @contextmanager
    def begin(self, writes: bool, is_bulky: bool) -> Iterator[sa.Connection]:
        seconds = _BULKY_SECONDS if is_bulky else _SECONDS
        try:
            try:
                connection = self._live_connection(seconds)
            except sa.exc.DBAPIError as error:
                if self._deadline.stop() or not error.connection_invalidated:
                    raise
                connection = self._live_connection(seconds)  # that one had been closed while it lay in the pool
            with connection:
                if is_bulky:
                    self._deadline.start(connection.connection.dbapi_connection, seconds)
                yield connection
                connection.commit()
        finally:
            self._deadline.stop()

    def find_store(self, connection: sa.Connection) -> None:
        """Format 1 was always made in `public`, whatever `search_path` the connection asked for."""
        if not self._uses_public and connection.execute(_IS_LEFT_IN_PUBLIC).scalar_one():
            log.warning("The job store is in the schema public, not on search_path. It is used until it is moved.")
            self._uses_public = True
            connection.exec_driver_sql("SET LOCAL search_path = public")

    def lock_for_migration(self, connection: sa.Connection) -> None:
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")

    def require_room(self) -> None:
        """The server looks after its disk."""

    def making_room(self) -> AbstractContextManager[None]:
        return nullcontext()

    def close(self) -> None:
        for connection in self._in_use.copy():  # a thread that waits on one would hold up the exit
            _cut(connection)
        self._engine.dispose()
