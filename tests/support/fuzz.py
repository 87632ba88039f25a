"""schemathesis against our own schema: no 500, and no reply outside the schema."""

import json
import subprocess
import sys
from pathlib import Path

_CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


_NUMBERS_THAT_MOVE = {"spot", "strike", "volatility", "rate", "sigma", "v0", "xi", "kappa", "theta", "quantity", "mean"}


def _near(value, name=""):
    """The schema of values like this one. Fields that must agree with others, such as dates and lengths, stay."""
    if isinstance(value, dict):
        fields = {key: _near(own, key) for key, own in value.items()}
        return {"type": "object", "properties": fields, "required": list(value), "additionalProperties": False}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return {"type": "array", "prefixItems": list(map(_near, value)), "minItems": len(value), "maxItems": len(value)}
    if name in _NUMBERS_THAT_MOVE and isinstance(value, int | float):
        return {"type": "number", "minimum": min(value / 10, 5 * value), "maximum": max(value / 10, 5 * value)}
    return {"enum": ["call", "put"] if name == "option" else [value]}


def _near_the_examples(operation, schemas):
    """Fields drawn one by one seldom agree with each other, so most such requests stop at validation."""
    content = operation["requestBody"]["content"]["application/json"]
    takes = schemas[content["schema"]["$ref"].rpartition("/")[2]]["properties"]
    shapes = [_near(example["value"]) for example in content["examples"].values()]
    for shape in shapes if "method" in takes else ():
        method = shape["properties"].setdefault("method", _near({}))
        method["properties"] |= {name: takes["method"]["properties"][name] for name in ("max_seconds", "seed")}
        method["required"].append("max_seconds")
        shape["required"] = sorted({*shape["required"], "method"})
    content["schema"] = {"anyOf": shapes}


def fuzz(service, examples, valid=False):
    """The finished process. Work that it leaves queued is dropped with the service.

    With `valid`, it sends only bodies, and only ones like the examples.
    """
    schema = service.http.get("/openapi.json").json()
    # Valid requests may run for a minute each, so the schema that it draws from allows them less.
    schemas = schema["components"]["schemas"]
    for owner, name in (("PriceRequest", "Method"), ("PortfolioRequest", "Method"), ("LossRequest", "Precision")):
        brief = schemas[name]["properties"] | {"max_seconds": {"const": 0.05}}
        schemas[owner]["properties"]["method"] = schemas[name] | {"properties": brief, "required": ["max_seconds"]}
        schemas[owner]["required"].append("method")
    schema["paths"]["/v1/jobs/{id}"]["get"]["parameters"][1]["schema"]["maximum"] = 0.01
    if valid:
        posts = {path: own["post"] for path, own in schema["paths"].items() if "requestBody" in own.get("post", {})}
        schema["paths"] = {path: {"post": own | {"parameters": []}} for path, own in posts.items()}
        for operation in posts.values():
            _near_the_examples(operation, schemas)
    (file := service.folder / "schema.json").write_text(json.dumps(schema))
    options = ["--checks", _CHECKS, "--max-examples", str(examples), "--seed", "1", "--phases", "fuzzing"]
    options += ["--request-timeout", "100", "--suppress-health-check", "all", "--no-shrink", "--continue-on-failure"]
    options += ["--mode", "positive" if valid else "all"]
    command = [Path(sys.executable).parent / "schemathesis", "run", file, "--url", service.url, *options]
    return subprocess.run(
        command, cwd=service.folder, capture_output=True, text=True, check=False, timeout=120 + examples
    )
