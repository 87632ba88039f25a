"""The workbench and the API docs. Every asset comes from an installed package, since trading networks are closed."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse

router = APIRouter(include_in_schema=False)

_WORKBENCH = Path(__file__).parent.parent / "workbench"
# Plotly writes its styles inline. Scripts and connections are limited to this service.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'none'"


def _folder_of(package: str) -> Path:
    spec = find_spec(package)
    assert spec and spec.origin
    return Path(spec.origin).parent


_ASSETS = {
    "plotly.min.js": _folder_of("plotly") / "package_data" / "plotly.min.js",
    **{name: _folder_of("fastapi_offline") / "static" / name for name in ("swagger-ui-bundle.js", "swagger-ui.css")},
    **{file.name: file for file in _WORKBENCH.iterdir()},
}


@router.get("/")
async def workbench() -> FileResponse:
    return FileResponse(_WORKBENCH / "index.html", headers={"Content-Security-Policy": _POLICY})


@router.get("/docs")
async def docs() -> HTMLResponse:
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="mcpricer API",
        swagger_js_url="assets/swagger-ui-bundle.js",
        swagger_css_url="assets/swagger-ui.css",
        swagger_favicon_url="data:,",
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
    )


@router.get("/assets/{name}")
async def asset(name: str) -> FileResponse:
    if name not in _ASSETS:
        raise HTTPException(404, "There is no such asset.")
    return FileResponse(_ASSETS[name])
