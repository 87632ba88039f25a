"""A program on the package `client`, which is generated from the schema. It sends every example, as typed objects."""

import json
import sys
from pathlib import Path

from client import Client, models
from client.api.jobs import get_job
from client.api.pricing import calibrate, price, price_portfolio, replay, sample_paths, simulate_loss

ROUTES = {
    "price": (price, models.PriceRequest, models.Result),
    "portfolio": (price_portfolio, models.PortfolioRequest, models.PortfolioResult),
    "loss": (simulate_loss, models.LossRequest, models.LossResult),
    "calibrate": (calibrate, models.CalibrationRequest, models.CalibrationResult),
    "replay": (replay, models.ReplayRequest, models.ReplayResult),
    "paths": (sample_paths, models.PathsRequest, models.PathsResult),
}

url, examples, report = sys.argv[1:]
client, sent = Client(url, httpx_args={"trust_env": False}, timeout=120, raise_on_unexpected_status=True), []
for file in sorted(Path(examples).glob("*/*.json")):
    route, request_type, answer_type = ROUTES[file.parent.name]
    body = request_type.from_dict(example := json.loads(file.read_text()))
    assert body.to_dict() == example, f"{file} has changed on its way into the client's types"
    answer = route.sync(client=client, body=body)
    while isinstance(answer, models.Job):
        job = get_job.sync(answer.id, client=client, wait=60)
        answer = job if job.status in ("queued", "running") else job.result
    assert isinstance(answer, answer_type), (file, answer)
    sent.append(f"{file.parent.name}/{file.name}")
Path(report).write_text(json.dumps(sent))
