"""On a file system that is really full: a small one, mounted where only a process of this test sees it."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

from pricing.estimation.run import Progress
from service.jobs.database import StoreUnavailableError
from service.jobs.store import Store, Submission
from service.settings import Settings

ROOT = Path(__file__).parents[2]


def on_a_small_disk(folder, *command):
    script = 'mount -t tmpfs -o size=64m disk "$0" && exec "$@"'
    return subprocess.run(["unshare", "-rm", "sh", "-c", script, folder, *command], cwd=ROOT, check=False).returncode


def fill_and_free(folder, dump):
    if dump:
        with closing(sqlite3.connect(folder / "jobs.db")) as database:
            database.executescript(Path(dump).read_text() + "DELETE FROM contents; DELETE FROM jobs;")
    store, jobs = Store(Settings(data_dir=folder)), []
    for _ in range(8):
        jobs.append(store.add(Submission("", "price", b"{}")))
        store.succeed(store.claim(*store.waiting([], 1)).lease, os.urandom(2**21).hex(), Progress(1.0))
    store.database.close()  # which takes the log away, so that no room is left in that either
    store.depth()
    with suppress(OSError), (folder / "filler").open("wb", buffering=0) as filler:
        while True:
            filler.write(bytes(4_096))
    for refused in (store.database.check, lambda: store.add(Submission("", "price", b"{}"))):
        with pytest.raises(StoreUnavailableError):
            refused()
    assert all(store.delete("", job_id) for job_id in jobs[:-1])
    store.database.check()
    store.add(Submission("", "price", b"{}"))
    assert len(store.result(jobs[-1], 0)) == 2**22


@pytest.mark.parametrize("dump", ["", "tests/fixtures/store_format_1.sql"], ids=["new", "format 1"])
@pytest.mark.long
def test_deleting_jobs_frees_a_full_disk(tmp_path, dump):
    if sys.platform != "linux" or on_a_small_disk(tmp_path, "true"):
        pytest.skip("no file system can be mounted here")
    assert on_a_small_disk(tmp_path, sys.executable, "-m", __name__, tmp_path, dump) == 0


if __name__ == "__main__":
    fill_and_free(Path(sys.argv[1]), sys.argv[2])
