"""The demo page: a service with generated listeners, and routes that only the demo has."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import numpy as np
from fastapi import Body, FastAPI, HTTPException, Response

from privann.evaluation import exposure
from privann.schemes.rr_bloom import RRBloom
from privann.service.app import create_app
from privann.service.core import Service
from privann.service.demo_listeners import generate_artists, generate_listeners
from privann.service.server import Server

NUM_LISTENERS = 2000

_PAGE = Path(__file__).parent.parent / "web" / "demo"
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@contextmanager
def demo_server(port: int) -> Iterator[Server]:
    """A server that is ready to run, on a temporary store that lasts as long as the block."""
    # A browser's ledger outlives the demo, so the scheme is the same at every start. That costs no
    # privacy: RRBloom's guarantee holds for every seed.
    scheme = RRBloom(epsilon=2, num_bits=128, seed=1)
    with (
        tempfile.TemporaryDirectory(prefix="privann-") as data,
        Service(scheme, data, prior=False) as service,
    ):
        app = create_app(service, shortlists=True)
        server = Server(app, port=port)  # a port that is taken is refused before the slow part
        _add_page(app, service, crowd=_add_listeners(service))
        yield server


def _add_listeners(service: Service) -> str:
    """Fill the service. Return what the page shows of its listeners, as JSON."""
    random = np.random.default_rng(0)
    genres = generate_artists(random)
    listeners = generate_listeners(genres, NUM_LISTENERS, random)
    service.add(service.scheme.sketch(listeners))
    # A few visitors do not change the crowd, so one prior will do. The search compiles its kernels
    # here, and not while the first visitor waits.
    service.index.fit_prior()
    service.index.shortlists(list(listeners)[:1])
    exposed = exposure(listeners, service.scheme)
    shares = {"precision": exposed.precision, "baseline": exposed.baseline}
    return json.dumps({"genres": genres, "listeners": listeners, "exposure": shares})


def _add_page(app: FastAPI, service: Service, crowd: str) -> None:
    assets = {path.name: path for path in _PAGE.iterdir() if path.suffix in _MEDIA_TYPES}

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return Response((_PAGE / "index.html").read_bytes(), 200, _HEADERS, "text/html")

    # Beside the client, as on disk, so that the page's relative imports hold in both places.
    @app.get("/v1/client/demo/{name}", include_in_schema=False)
    def asset(name: str) -> Response:
        if name not in assets:
            raise HTTPException(404, "the demo page has no such file")
        path = assets[name]
        return Response(path.read_bytes(), 200, _HEADERS, _MEDIA_TYPES[path.suffix])

    @app.get("/demo/crowd", include_in_schema=False)
    def everyone() -> Response:
        """All at once, so that the page never has to ask about an artist."""
        return Response(crowd, 200, _HEADERS, "application/json")

    @app.post("/demo/token", include_in_schema=False)
    def sign_in(
        secret: Annotated[str, Body(embed=True, pattern="^[0-9a-f-]{36}$")],
    ) -> dict[str, str]:
        """Stands in for an app's own log-in. Others see a visitor's id, but not the secret."""
        visitor = f"Visitor {hashlib.sha256(secret.encode()).hexdigest()[:12]}"
        return {"id": visitor, "token": service.token(visitor)}
