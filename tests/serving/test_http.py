import json
from pathlib import Path

import pytest

import pricing
from service.app import describe_routes
from service.openapi import examples
from tests.serving.conftest import QUICK, assert_problem
from tests.support.requests import ASIAN_60, BLACK_SCHOLES, PLAIN, digits, option, request
from tests.support.service import Service

TEXT = json.dumps(QUICK, indent=2)
SCHEMA = json.loads((Path(__file__).parents[2] / "openapi" / "openapi.json").read_text())


@pytest.mark.parametrize(
    ("route", "name"),
    [
        pytest.param(route, name, marks=[pytest.mark.long] * (name in ("script-callable", "desk")))
        for route in ("price", "portfolio", "loss", "calibrate", "paths", "replay")
        for name in examples(route)
    ],
)
def test_every_example_runs(service, route, name):
    answer = service.answer(examples(route)[name], route)
    if route == "paths":
        assert len(answer["paths"][0]) == examples(route)[name]["paths"]
    elif route == "replay":
        assert [event["paid"] for event in answer["events"]] == [2, 0, 4]
    elif route == "calibrate":
        priced = service.answer(request(option("european"), answer["model"], rel_tolerance=0.01))
        assert answer["rms_error"] < 0.003 and 8 < priced["estimate"] < 10
    else:
        assert (
            answer.get("total", answer)["confidence_interval"]["upper"] >= answer.get("total", answer)["estimate"] != 0
        )
    if route == "price" and name != "given-paths":
        assert (answer["diagnostics"]["stopped_by"], answer["diagnostics"]["warnings"]) == ("tolerance", [])


def test_every_contract_and_model_has_an_example():
    for part in ("contract", "model"):
        kinds = SCHEMA["components"]["schemas"]["PriceRequest"]["properties"][part]["discriminator"]["mapping"]
        assert set(kinds) == {example[part]["type"] for example in examples("price").values()}


def test_the_committed_schema_is_current(service):
    assert service.http.get("/openapi.json").json() == describe_routes().openapi() == SCHEMA, "run `make openapi`"


def test_every_field_is_described():
    schemas = SCHEMA["components"]["schemas"].items()
    assert [
        (name, key) for name, own in schemas for key, field in own["properties"].items() if not field.get("description")
    ] == []


@pytest.mark.long
def test_the_same_digits_everywhere(service, tmp_path):
    body = request(ASIAN_60, greeks=["delta"], paths=300_000, **PLAIN) | {"sensitivities": ["/model"]}
    expected = digits(pricing.price(body))
    assert digits(service.answer(body)) == digits(service.result(service.submit(body))) == expected
    with Service(tmp_path, workers=1) as alone:
        assert digits(alone.answer(body)) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "text/plain"])
def test_bodies_as_people_send_them(service, encoding, content_type):
    headers = {"Content-Type": content_type} if content_type else {}
    reply = service.http.post("/v1/price", content=TEXT.replace("\n", "\r\n").encode(encoding), headers=headers)
    assert digits(reply.json()) == digits(service.answer(QUICK))


@pytest.mark.parametrize(
    ("body", "status", "pointer", "words"),
    [
        (TEXT[:-5], 400, "", "Not valid JSON at line"),
        ("", 400, "", "empty"),
        (TEXT.replace('"', "'"), 400, "", "double quotes"),
        (TEXT.replace("0.2", "0.2,"), 400, "", "comma"),
        (b'{"a": "\xe9"}', 400, "", "UTF-8"),
        ("[]", 422, "", "JSON object"),
        (TEXT.replace("0.2", "NaN"), 422, "/model/volatility", "finite"),
        (TEXT.replace("0.2", "1e999"), 422, "/model/volatility", "finite"),
        (TEXT.replace("0.2", '0.2, "spot": 5'), 422, "/model/spot", "twice"),
        (TEXT.replace("spot", "\\ud800"), 422, "/model/?", "Unknown field"),
        (TEXT.replace("0.2", "9" * 5_000), 422, "", "digits"),
        ("[" * 33 + "]" * 33, 422, "/0" * 32, "nests"),
        ("[" * 500_000, 422, "", "nests"),
    ],
    ids=range(13),
)
@pytest.mark.parametrize("route", ["price", "jobs"])
def test_bad_bodies(service, route, body, status, pointer, words):
    reply = service.http.post(f"/v1/{route}", content=body)
    assert_problem(reply, status, words)
    assert reply.json()["errors"][0]["pointer"] == pointer


def test_a_choice_that_cannot_apply_is_refused_before_it_is_queued(service):
    assert_problem(service.http.post("/v1/jobs", json=request(option("european"), scheme="qe")), 422, "/method/scheme")


def test_other_errors_are_problems_too(service):
    assert_problem(service.http.get("/nowhere"), 404)
    assert_problem(service.http.get("/v1/price"), 405)
    assert_problem(service.http.post("/v1/price?seed=1", json=QUICK), 422, "query")
    assert_problem(service.http.get("/v1/jobs?stauts=failed"), 422, "stauts")
    assert_problem(service.http.post("/v1/price", content=b" " * 2_000_001), 413)
    assert_problem(service.http.post("/v1/price", content=iter([b" " * 1_000_001] * 2)), 413)
    assert_problem(service.http.post("/v1/price", json=QUICK, headers={"Sec-Fetch-Site": "cross-site"}), 403)


@pytest.mark.parametrize(
    ("verb", "path", "allowed"),
    [("PUT", "/v1/jobs", "GET, POST"), ("POST", "/v1/jobs/1", "DELETE, GET"), ("POST", "/healthz", "GET, HEAD")],
)
def test_a_405_lists_every_method(service, verb, path, allowed):
    assert_problem(reply := service.http.request(verb, path), 405, allowed)
    assert reply.headers["allow"] == allowed


@pytest.mark.parametrize(
    ("lines", "status"),
    [
        (["wait=1", "Respond-Async"], 202),
        (["wait=1; respond-async"], 202),
        (["wait=1, respond-async; x"], 202),
        (['x="a, respond-async"'], 200),
    ],
)
def test_every_prefer_line_is_read(service, lines, status):
    reply = service.http.post("/v1/price", json=QUICK, headers=[("Prefer", line) for line in lines])
    assert reply.status_code == status


@pytest.mark.parametrize(
    ("lines", "kind"),
    [
        (["application/json;q=0.5, text/csv"], "text/csv"),
        (["application/json;q=0.1", "text/*;q=0.2"], "text/csv"),
        (["*/*, text/csv"], "text/csv"),
        (["text/csv, application/json"], "text/csv"),
        (["text/csv;q=0.5, application/json"], "application/json"),
        (["text/csv; q=0"], "application/json"),
        (["text/html"], "application/json"),
    ],
)
def test_accept_is_weighed(service, lines, kind):
    body, headers = {"model": BLACK_SCHOLES, "paths": 1, "steps": 1}, [("Accept", line) for line in lines]
    assert service.http.post("/v1/paths", json=body, headers=headers).headers["content-type"].startswith(kind)


def test_paths_as_csv(service):
    body = {"model": BLACK_SCHOLES, "paths": 2, "steps": 2}
    by_field, by_header = (
        service.http.post("/v1/paths", json=b, headers={"Accept": a})
        for b, a in ((body | {"format": "csv"}, "*/*"), (body, "text/csv"))
    )
    assert by_field.headers["content-type"].startswith("text/csv")
    assert by_field.text == by_header.text
    assert by_field.text.startswith("time,path_1,path_2\r\n0.0,100.0,100.0\r\n")


def test_metrics_and_logs(service):
    before = service.metric("mcpricer_paths_total"), service.metric("mcpricer_request_seconds_count", route="/v1/price")
    reply = service.http.post("/v1/price", json=QUICK, headers={"X-Request-ID": "desk-7"})
    assert service.metric("mcpricer_paths_total") >= before[0] + reply.json()["diagnostics"]["paths"]
    assert service.metric("mcpricer_request_seconds_count", route="/v1/price") == before[1] + 1
    assert reply.headers["x-request-id"] == "desk-7"
    assert service.http.get("/v1/jobs/%0Aforged", headers={"X-Request-ID": "a b"}).headers["x-request-id"] != "a b"
    records = [json.loads(line) for line in service.log.read_text().splitlines()]
    assert [(r["route"], r["status"]) for r in records if r.get("request_id") == "desk-7"] == [("/v1/price", 200)]
    assert "forged" not in service.log.read_text()
