import json

import pytest
from filelock import FileLock

import pricing
from tests.support.requests import ASIAN_60, PLAIN, digits, option, request
from tests.support.service import Service

QUICK = request(option("european"))
SECONDS_LONG = request(ASIAN_60, paths=25_000_000, max_seconds=600, **PLAIN)
ENDLESS = request(ASIAN_60, paths=10**11, max_seconds=3_600, **PLAIN)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), wait_seconds=1, max_body_bytes=2_000_000) as running:
        yield running


@pytest.fixture(scope="session")
def calm(tmp_path_factory, worker_id):
    """The digits of SECONDS_LONG, undisturbed and in one process. Pytest's workers share them."""
    own = tmp_path_factory.getbasetemp()
    file = (own if worker_id == "master" else own.parent) / "calm.json"
    with FileLock(file.with_suffix(".lock")):
        if not file.exists():
            file.write_text(json.dumps(digits(pricing.price(SECONDS_LONG))))
    return json.loads(file.read_text())


def assert_problem(reply, status, words=""):
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json"), reply.text
    assert reply.json()["status"] == status
    assert words in reply.json()["detail"]
    assert ("retry-after" in reply.headers) == (status in (429, 503))
