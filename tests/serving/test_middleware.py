import logging
from concurrent.futures import ThreadPoolExecutor

import pytest

from service import server
from service.settings import Settings, usable_cpus
from tests.serving.conftest import ENDLESS, QUICK, assert_problem
from tests.support.service import Service, eventually

FIRST, SECOND = ({"Authorization": f"Bearer {key}"} for key in ("first-secret", "second-secret"))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    limits = {"max_queued_jobs": 2, "max_in_flight": 2}
    with Service(
        tmp_path_factory.mktemp("guarded"), workers=1, api_keys="first-secret, second-secret", **limits
    ) as service:
        yield service


@pytest.mark.parametrize(
    "header", ["", "Bearer", "Bearer wrong-secret", "Basic first-secret", "first-secret", b"Bearer \xff"]
)
def test_a_key_is_needed(guarded, header):
    reply = guarded.http.post("/v1/price", json=QUICK, headers={"Authorization": header})
    assert_problem(reply, 401)
    assert reply.headers["www-authenticate"] == "Bearer"
    assert "secret" not in guarded.log.read_text()


def test_a_key_sees_only_its_own_jobs(guarded):
    job_id, twin = (guarded.submit(QUICK, **key, **{"Idempotency-Key": "same"}) for key in (FIRST, SECOND))
    assert job_id != twin
    for verb, suffix in (("GET", ""), ("POST", "/cancel"), ("DELETE", "")):
        assert_problem(guarded.http.request(verb, f"/v1/jobs/{job_id}{suffix}", headers=SECOND), 404)
    for own, key in ((job_id, FIRST), (twin, SECOND)):
        assert guarded.http.get(f"/v1/jobs/{own}?wait=60", headers=key).json()["status"] == "succeeded"
    assert [job["id"] for job in guarded.http.get("/v1/jobs", headers=SECOND).json()["jobs"]] == [twin]
    assert not any(b"secret" in file.read_bytes() for file in (guarded.log, *(guarded.folder / "data").iterdir()))


def test_the_queue_and_the_requests_in_flight_are_limited(guarded):
    jobs = [guarded.submit(ENDLESS, **FIRST) for _ in range(2)]
    assert_problem(guarded.http.post("/v1/jobs", json=QUICK, headers=FIRST), 429, "queue")
    assert guarded.metric("mcpricer_queue_depth") == 2
    with ThreadPoolExecutor() as threads:
        for job_id in jobs:
            threads.submit(guarded.http.get, f"/v1/jobs/{job_id}?wait=3", headers=FIRST)
        eventually(lambda: guarded.metric("mcpricer_requests_in_flight") == 2)
        assert_problem(guarded.http.post("/v1/price", json=QUICK, headers=FIRST), 429, "in flight")
    for job_id in jobs:
        guarded.http.post(f"/v1/jobs/{job_id}/cancel", headers=FIRST)
    assert guarded.http.post("/v1/price", json=QUICK, headers=FIRST).status_code == 200


@pytest.mark.parametrize(
    ("host", "keys", "warned"),
    [("127.0.0.1", None, False), ("::1", None, False), ("0.0.0.0", None, True), ("0.0.0.0", "k", False)],
)
def test_a_wide_bind_without_keys_is_warned_of(caplog, host, keys, warned):
    with caplog.at_level(logging.WARNING):
        server.warn_if_open(Settings(host=host, api_keys=keys))
    assert ("NO API KEYS" in caplog.text) == warned


def test_a_cgroup_quota_limits_the_workers(tmp_path):
    (tmp_path / "cpu.max").write_text("max 100000\n")
    assert usable_cpus(tmp_path) == usable_cpus(tmp_path / "none")
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert usable_cpus(tmp_path) == 1
