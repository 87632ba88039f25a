import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from service.jobs.formats import VERSION_TABLE
from service.jobs.store import Store
from service.jobs.tables import metadata
from service.settings import Settings
from tests.support.requests import assert_close
from tests.support.service import Service

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("store_format_*.sql"))


def test_the_migrations_give_todays_tables(tmp_path):
    with Store(Settings(data_dir=tmp_path)).database.transaction() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []
        assert f"store_format_{context.get_current_revision()}.sql" in [file.name for file in FIXTURES]


def test_expiry_does_not_rewrite_a_file_that_has_room(tmp_path):
    with closing(sqlite3.connect(tmp_path / "jobs.db")) as database:
        database.executescript(FIXTURES[0].read_text() + "UPDATE jobs SET finished_at = 1 WHERE finished_at > 0;")
    store = Store(Settings(data_dir=tmp_path, job_ttl_seconds=1))
    store.expire()
    assert {job.status for job in store.page("", None, None, 10)} == {"queued", "running"}
    with store.database.transaction(writes=False) as connection:
        assert connection.exec_driver_sql("PRAGMA freelist_count").scalar() > 0


@pytest.mark.parametrize("dump", FIXTURES, ids=lambda file: file.stem)
def test_a_store_of_an_earlier_release_opens_whole(tmp_path, dump):
    """Each dump has a job of every kind and status. The unfinished ones are European calls worth 10.4506."""
    (tmp_path / "data").mkdir()
    with closing(sqlite3.connect(tmp_path / "data" / "jobs.db")) as database:
        database.executescript(dump.read_text())
    seen_then = json.loads(dump.with_suffix(".json").read_text())
    assert {job["status"] for job in seen_then} == {"queued", "running", "succeeded", "failed", "cancelled"}
    with Service(tmp_path, workers=1, job_ttl_seconds=1e10) as service:
        for job in seen_then:
            if job["finished_at"]:
                assert job.items() <= service.job(job["id"]).items()
            else:
                assert_close(service.result(job["id"]), 10.450583572)
        assert len(service.http.get("/v1/jobs").json()["jobs"]) == len(seen_then)
