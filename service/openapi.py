"""The OpenAPI document: FastAPI's routes, with the core's schemas, the examples and the errors added."""

import json
from pathlib import Path
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from pricing.calibration.schema import CalibrationRequest
from pricing.loss.schema import LossRequest
from pricing.portfolio.schema import PortfolioRequest
from pricing.replays import ReplayRequest, ReplayResult
from pricing.request import PriceRequest
from pricing.sample_paths import PathsRequest, PathsResult
from pricing.version import VERSION
from service.jobs.schema import JobPage
from service.problems import MEDIA_TYPE

_DESCRIPTION = """Monte Carlo option prices with error bars that are true.

Rates and volatilities are decimals a year, and times are years from now or ISO dates. A price is for one unit, today.
Every error is an RFC 9457 problem. The [workbench](./) tries requests and plots their results."""

_ERRORS = {
    "400": "The body is not JSON.",
    "401": "The service has API keys, and none of them was sent.",
    "404": "There is no such job.",
    "409": "The job has not ended.",
    "413": "The body is too large.",
    "422": "The request cannot be served as it is. `errors` points at each fault.",
    "429": "Too many requests, jobs or bytes, in all or for this key. See `Retry-After`.",
    "503": "Not able to serve this now. See `Retry-After`.",
}
_EXAMPLE_FOLDERS = {
    "/v1/price": "price",
    "/v1/jobs": "price",
    "/v1/portfolio": "portfolio",
    "/v1/loss": "loss",
    "/v1/calibrate": "calibrate",
    "/v1/paths": "paths",
    "/v1/replay": "replay",
}


class _Schemas(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def literal_schema(self, schema: Any) -> dict[str, Any]:
        """As an enum even of one word, since generated clients trip over a `const` inside a union."""
        found = super().literal_schema(schema)
        return {"enum": [found.pop("const")], **found} if "const" in found else found


def examples(kind: str) -> dict[str, Any]:
    packaged = Path(__file__).parent / "packaged_examples"
    folder = (packaged if packaged.is_dir() else packaged.parent.parent / "examples") / kind
    return {file.stem: json.loads(file.read_bytes()) for file in sorted(folder.glob("*.json"))}


def _errors_of(path: str, verb: str, has_body: bool) -> list[str]:
    if not path.startswith("/v1"):
        return ["503"] * path.startswith("/readyz")
    return sorted(
        ["401", "422", "429", "503"]
        + ["400", "413"] * has_body
        + ["404"] * ("{id}" in path)
        + ["409"] * (verb == "delete")
    )


def document(app: FastAPI) -> dict[str, Any]:
    found = get_openapi(title="mcpricer", version=VERSION, description=_DESCRIPTION, routes=app.routes)
    models = (
        PriceRequest,
        PortfolioRequest,
        LossRequest,
        CalibrationRequest,
        PathsRequest,
        PathsResult,
        ReplayRequest,
        ReplayResult,
        JobPage,
    )
    template = "#/components/schemas/{model}"
    _, schemas = models_json_schema(
        [(model, "validation") for model in models], ref_template=template, schema_generator=_Schemas
    )
    found["components"] = {
        "schemas": schemas["$defs"],
        "securitySchemes": {"apiKey": {"type": "http", "scheme": "bearer"}},
    }
    problem = {MEDIA_TYPE: {"schema": {"$ref": template.format(model="ProblemDetails")}}}
    for path, operations in found["paths"].items():
        for verb, operation in operations.items():
            for status in _errors_of(path, verb, "requestBody" in operation):
                operation["responses"][status] = {"description": _ERRORS[status], "content": problem}
            if path.startswith("/v1"):
                operation["security"] = [{}, {"apiKey": []}]
            if "requestBody" in operation:
                listed = examples(_EXAMPLE_FOLDERS[path]).items()
                shown = {name: {"summary": name.replace("-", " "), "value": body} for name, body in listed}
                operation["requestBody"]["content"]["application/json"]["examples"] = shown
    return found
