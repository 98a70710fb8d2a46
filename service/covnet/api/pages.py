"""The dashboard and the API reference: static files that load nothing from any other host."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

__all__ = ["router"]

_MEDIA_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}

# Swagger UI sets styles inline and draws images as data: URLs. Inline scripts stay forbidden.
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": _POLICY,
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def _shipped_with(package: str, file: str) -> Path:
    """Find a file in an installed package without paying for the package's import."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"covnet needs the package {package!r}: install covnet again with pip")
    return Path(spec.origin).parent / file


_OWN = Path(__file__).parent / "static"
_ASSETS = {
    path.name: path
    for path in (
        *(path for path in _OWN.iterdir() if path.suffix in _MEDIA_TYPES and path.suffix != ".html"),
        _shipped_with("fastapi_offline", "static/swagger-ui-bundle.js"),
        _shipped_with("fastapi_offline", "static/swagger-ui.css"),
    )
}

router = APIRouter(include_in_schema=False)


@router.get("/")
def dashboard(request: Request) -> Response:
    return _send(_OWN / "index.html", request)


@router.get("/docs")
def reference(request: Request) -> Response:
    return _send(_OWN / "reference.html", request)


@router.get("/static/{name}")
def asset(name: str, request: Request) -> Response:
    if name not in _ASSETS:
        raise HTTPException(404, "The dashboard has no such file.")
    return _send(_ASSETS[name], request)


def _send(path: Path, request: Request) -> Response:
    file = FileResponse(path, headers=_HEADERS, media_type=_MEDIA_TYPES[path.suffix], stat_result=path.stat())
    etag = file.headers["etag"]
    if etag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers={**_HEADERS, "ETag": etag})
    return file
