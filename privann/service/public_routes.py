"""The routes that need no token."""

from pathlib import Path

from fastapi import FastAPI, HTTPException, Request, Response

from privann.schemes.scheme import mechanism_of
from privann.service.description import Health, content, refusals

_WEB = Path(__file__).parent.parent / "web"
_JAVASCRIPT = "text/javascript"
# A cached client or scheme must not outlive an upgrade.
_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}


def add_to(app: FastAPI) -> None:
    app.state.modules = {path.stem: path.read_bytes() for path in _WEB.glob("*.js")}
    app.get("/healthz", operation_id="health")(health)
    app.head("/healthz", include_in_schema=False)(health)
    scheme_file = content("application/json", "The scheme's file.", {"type": "object"})
    app.get("/v1/scheme", operation_id="scheme", responses={200: scheme_file})(scheme)
    module = content(_JAVASCRIPT, "An ES module.", {"type": "string"})
    app.get(
        "/v1/client/{name}.js",
        operation_id="client",
        response_class=Response,
        responses={200: module, **refusals(404, 422)},
    )(client)


async def health() -> Health:
    """Whether the service answers. It gives no count of users, which would time their arrivals."""
    return Health(status="ok")


async def scheme(request: Request) -> Response:
    """The scheme that reports must be made with."""
    text = mechanism_of(request.app.state.service.scheme).to_json()
    return Response(text, media_type="application/json", headers=_HEADERS)


async def client(request: Request, name: str) -> Response:
    """The JavaScript client: privann.js, and the modules that it imports."""
    if name not in request.app.state.modules:
        raise HTTPException(404, "the client has no such module; import /v1/client/privann.js")
    return Response(request.app.state.modules[name], media_type=_JAVASCRIPT, headers=_HEADERS)
