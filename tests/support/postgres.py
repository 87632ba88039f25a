"""A real PostgreSQL, and a PgBouncer in front of it."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg
import pytest

from tests.support.service import eventually, free_port

# Debian keeps the server's programs off the path.
_PG_CTL = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)


class Postgres:
    """A server of its own, which listens only on a socket in its folder."""

    def __init__(self, folder):
        # It will not run as root.
        self.folder, self.user = folder, "nobody" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(folder, self.user)
        self._control("init", "-o", "-U postgres -A trust -E UTF8 --no-locale --no-sync")

    def _control(self, *arguments):
        command = [_PG_CTL, "--silent", "-D", self.folder, *arguments]
        subprocess.run(command, user=self.user, cwd=self.folder, check=True)

    def start(self):
        self._control("start", "-l", "log", "-o", f"-h '' -p 5432 -k {self.folder}")

    def crash(self):
        self._control("stop", "-m", "immediate")

    def process(self):
        return psutil.Process(int(Path(self.folder, "postmaster.pid").read_text().split()[0]))

    def url(self, database="postgres"):
        return f"postgresql://postgres@/{database}?host={self.folder}"


@contextmanager
def postgres_server():
    if not _PG_CTL:
        pytest.skip("PostgreSQL is not installed")
    # Not pytest's folder, which the server's user could not reach when the tests run as root.
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder)
        server.start()
        try:
            yield server
        finally:
            server.crash()


def run_sql(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@contextmanager
def frozen(server):
    first = server.process()
    first.suspend()
    family = [first, *first.children()]
    try:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.resume()


@contextmanager
def pgbouncer(server, program, database):
    """Its URL. It pools by transaction, and is otherwise as it ships."""
    settings, port = Path(server.folder, "pgbouncer.ini"), free_port()
    settings.write_text(
        f"[databases]\n{database} = host={server.folder} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
        f"listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n"
    )
    url = f"postgresql://postgres@127.0.0.1:{port}/{database}"

    def answers():
        with suppress(psycopg.OperationalError):
            return run_sql(url, "SELECT 1")

    with subprocess.Popen([program, "-q", settings], user=server.user) as process:
        try:
            eventually(answers)
            yield url
        finally:
            process.kill()
