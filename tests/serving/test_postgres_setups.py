"""The store in PostgreSQL as people run it."""

import json
import logging
import secrets
import shutil
from contextlib import closing
from urllib.parse import quote

import psycopg
import pytest

from pricing.estimation.run import Progress
from service.jobs.database import StoreUnavailableError
from service.jobs.postgres_url import read_postgres_url
from service.jobs.store import Store, Submission
from service.problems import describe
from service.settings import Settings
from tests.support.postgres import pgbouncer, postgres_server, run_sql
from tests.support.service import free_port

PGBOUNCER = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
RESULT = '{"id":"取引 ± 😀"}'


@pytest.fixture(scope="module")
def server():
    with postgres_server() as running:
        yield running


def new_database(server, options=""):
    run_sql(server.url(), f"CREATE DATABASE {(name := 'own_' + secrets.token_hex(4))} {options}")
    return name


@pytest.fixture
def url(server):
    return server.url(new_database(server))


def finish_a_job(url):
    store = Store(Settings(database_url=url))
    with closing(store.database):
        job_id = store.add(Submission("", "price", b"{}"))
        lease = store.claim(*store.waiting([], 1)).lease
        for _ in range(10):  # psycopg would prepare a statement at its fifth use
            assert store.renew({lease: Progress()}) == []
            store.database.check()
        assert store.succeed(lease, RESULT, Progress(1.0))
        assert json.loads(store.result(job_id, store.get("", job_id)[1])) == json.loads(RESULT)
    return job_id


def schemas_with_jobs(url):
    return run_sql(url, "SELECT schemaname FROM pg_tables WHERE tablename = 'jobs'")


def make_format_1(url):
    run_sql(url, "ALTER TABLE mcpricer_format RENAME TO alembic_version; UPDATE alembic_version SET version_num = '1'")
    run_sql(url, "ALTER INDEX mcpricer_format_pkc RENAME TO alembic_version_pkc")


@pytest.mark.long
@pytest.mark.skipif(not PGBOUNCER, reason="PgBouncer is not installed")
def test_through_pgbouncer(server):
    with pgbouncer(server, PGBOUNCER, name := new_database(server)) as url:
        finish_a_job(url)
        assert run_sql(url, "SELECT current_setting('lock_timeout'), count(*) FROM pg_prepared_statements") == [
            ("0", 0)
        ]
    assert schemas_with_jobs(server.url(name)) == [("public",)]


@pytest.mark.parametrize("where", ["PGOPTIONS", "URL"])
def test_the_operators_options_stand(url, monkeypatch, where):
    run_sql(url, "CREATE SCHEMA desk")
    options = "-c search_path=desk -c lock_timeout=700 -c statement_timeout=1h"
    monkeypatch.setenv("PGOPTIONS", options if where == "PGOPTIONS" else "")
    own = url if where == "PGOPTIONS" else f"{url}&options={quote(options)}"
    finish_a_job(own)
    assert schemas_with_jobs(url) == [("desk",)]
    with closing(Store(Settings(database_url=own)).database) as database, database.transaction() as connection:
        assert connection.exec_driver_sql("SHOW lock_timeout").scalar() == "700ms"
        assert connection.exec_driver_sql("SHOW statement_timeout").scalar() == "4s"


@pytest.mark.parametrize("options", ["", "-c search_path=desk"])
def test_a_store_of_format_1_is_found_where_its_release_made_it(url, monkeypatch, options):
    job_id = finish_a_job(url)
    make_format_1(url)
    run_sql(url, "CREATE SCHEMA desk")
    monkeypatch.setenv("PGOPTIONS", options)
    for _ in range(2):
        store = Store(Settings(database_url=url))
        assert store.get("", job_id)[0].status == "succeeded"
        store.database.close()
    assert run_sql(url, "SELECT * FROM public.alembic_version, public.mcpricer_format") == [("1", "2")]


def test_beside_another_applications_alembic(url):
    run_sql(url, "CREATE TABLE alembic_version AS SELECT 'a1b2c3' AS version_num")
    finish_a_job(url)
    assert run_sql(url, "SELECT * FROM alembic_version") == [("a1b2c3",)]


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_in_a_database_without_unicode(server, encoding):
    finish_a_job(server.url(new_database(server, f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")))


@pytest.mark.skipif(not PGBOUNCER, reason="PgBouncer, which gives the server a port, is not installed")
def test_two_hosts_of_which_the_first_is_down(server):
    with pgbouncer(server, PGBOUNCER, new_database(server)) as url:
        finish_a_job(url.replace("@", f"@127.0.0.1:{free_port()},"))


def test_a_list_of_hosts_is_read_as_libpq_does():
    url = read_postgres_url("postgres://me@corp:a%40/b@one:1,[::1],three:3/name?sslmode=require")
    assert (url.username, url.password, url.database) == ("me@corp", "a@/b", "name")
    assert dict(url.query) == {"host": "one,::1,three", "port": "1,,3", "sslmode": "require"}


def test_a_replica_says_that_the_store_is_newer(url, caplog):
    store = Store(Settings(database_url=url))
    store.database.check()
    run_sql(url, "UPDATE mcpricer_format SET version_num = '99'")
    for _ in range(2):
        with pytest.raises(StoreUnavailableError) as refusal:
            store.database.check()
        assert "format 99, from a later release" in describe(refusal.value).detail
    assert ["Upgrade this replica" in record.cause for record in caplog.records] == [True]
    store.database.close()


@pytest.mark.parametrize("table", ["jobs", "contents"])
@pytest.mark.long
def test_a_locked_table_is_an_outage(url, table):
    store = Store(Settings(database_url=url))
    store.database.check()
    with psycopg.connect(url) as holder:
        holder.execute(f"LOCK TABLE {table}")
        with pytest.raises(StoreUnavailableError):
            store.database.check()
    store.database.check()
    store.database.close()


def test_a_job_that_a_frozen_replica_has_locked_is_passed_over(url):
    store = Store(Settings(database_url=url))
    locked, free = (store.add(Submission("", "price", b"{}")) for _ in range(2))
    with psycopg.connect(url) as holder:
        holder.execute("SELECT FROM jobs WHERE id = %s FOR UPDATE", [locked])
        assert [claim and claim.lease.id for claim in map(store.claim, store.waiting([], 2))] == [None, free]
    store.database.close()


def test_a_connection_that_was_closed_in_the_pool_is_no_outage(url):
    store = Store(Settings(database_url=url))
    store.database.check()
    others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    assert run_sql(url, f"SELECT pg_terminate_backend(pid, 5000) FROM {others}")
    assert store.depth() == 0
    store.database.close()


@pytest.mark.parametrize(
    "rest",
    [
        *(f"me:hunter@zebra{more}@127.0.0.1/name" for more in ("", "/x", "?x", ":1", ",x", "/x?y")),
        "me@127.0.0.1:5432/name?password=hunter@zebra",
        "127.0.0.1:5432/name?user=me&password=hunter@zebra",
    ],
)
def test_a_password_that_would_be_taken_for_a_host_is_refused_without_being_repeated(rest):
    fault = Settings(database_url=f"postgresql://{rest}").unusable()
    assert "%40" in fault
    assert "hunter" not in fault and "zebra" not in fault


@pytest.mark.parametrize("password", ["hunter%40zebra", "hunter/zebra", "hunter:zebra?#,", "hunter%zebra"])
def test_no_part_of_a_password_is_logged(password, caplog):
    store = Store(Settings(database_url=f"postgresql://me:{password}@127.0.0.1:{free_port()}/name"))
    with caplog.at_level(logging.DEBUG), pytest.raises(StoreUnavailableError):
        store.depth()
    logged = str([vars(record) for record in caplog.records])
    assert "refused" in logged
    assert "hunter" not in logged and "zebra" not in logged
