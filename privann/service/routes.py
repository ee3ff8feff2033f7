"""The routes that need a token. Their docstrings are part of the OpenAPI description."""

import asyncio
from typing import Annotated

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse

from privann.schemes.scheme import Scheme
from privann.search.request import Rank
from privann.service import bodies, description, limits
from privann.service.access import Known, require_admin, require_own, require_parameters
from privann.service.core import Service
from privann.service.description import Neighbor, Presence, Receipt, content, refusals
from privann.service.pages import Reports
from privann.service.searcher import Searcher
from privann.service.tokens import Caller
from privann.sets.ids import Ids

Id = Annotated[str, Query(alias="id", min_length=1, description="The user's id.")]

_PERSONAL = {"Cache-Control": "no-store"}


def add_to(app: FastAPI, scheme: Scheme, shortlists: bool) -> None:
    common = refusals(401, 403, 422, 429)
    again = {"model": Receipt, "description": "The same sketches were stored already."}
    app.post(
        "/v1/reports",
        operation_id="report",
        status_code=201,
        response_model=Receipt,
        response_description="On disk, and searchable.",
        responses={200: again, **common, **refusals(408, 409, 413, 503, 507)},
        openapi_extra=description.reports_body(scheme.fingerprint, scheme.sketch_bytes),
    )(report)
    app.get("/v1/reports", operation_id="stored", response_model=Presence, responses=common)(stored)
    app.delete(
        "/v1/reports",
        operation_id="erase",
        status_code=204,
        response_description="No file of the service holds the user.",
        responses=common | refusals(503, 507),
    )(erase)
    app.get(
        "/v1/neighbors",
        operation_id="neighbors",
        response_model=list[Neighbor],
        responses=common | refusals(404, 503),
    )(neighbors)
    index_file = content(description.HDF5, "An index file.", {"type": "string", "format": "binary"})
    app.get(
        "/v1/export",
        operation_id="export",
        response_class=Response,
        responses={200: index_file, **common, **refusals(503)},
    )(export)
    if shortlists:
        found = content("application/json", "For Shortlist.from_json.", {"type": "object"})
        answers = {200: found, **common, **refusals(404)}
        app.get("/v1/shortlist", operation_id="shortlist", responses=answers)(shortlist)
    else:
        app.get("/v1/shortlist", include_in_schema=False)(_no_shortlist)


async def report(
    request: Request,
    caller: Known,
    replace: Annotated[bool, Query(description="Take the place of another sketch.")] = False,
) -> Response:
    """Store a user's report. An admin may send anyone's, and many as JSON Lines."""
    require_parameters(request, "replace")
    service = _service(request)
    small = limits.max_report_bytes(service.scheme.sketch_bytes)
    body = await bodies.read_body(request, limits.MAX_BATCH_BYTES if caller.admin else small)
    if len(body) <= small:
        reports = _reports(body, service.scheme, caller)
    else:
        reports = await asyncio.to_thread(_reports, body, service.scheme, caller)
    outcome = await asyncio.wrap_future(service.start_adding(reports, replace))
    return JSONResponse(outcome._asdict(), 201 if outcome.added or outcome.replaced else 200)


async def stored(request: Request, caller: Known, user: Id) -> Response:
    """Whether a report is stored, so that a second device need not draw noise to find out."""
    require_parameters(request, "id")
    held = await _searcher(request).holds(require_own(caller, user))
    return JSONResponse({"stored": held}, headers=_PERSONAL)


async def erase(request: Request, caller: Known, user: Id) -> Response:
    """Erase a user's report. The answer is the same if there was none."""
    require_parameters(request, "id")
    await asyncio.wrap_future(_service(request).start_removing(Ids.of([require_own(caller, user)])))
    return Response(status_code=204)


async def neighbors(
    request: Request,
    caller: Known,
    user: Id,
    k: Annotated[int, Query(ge=1, le=limits.MAX_K)] = 10,
    rank: Rank = "estimate",
) -> Response:
    """The k users whose sketches are most like this user's, best first."""
    require_parameters(request, "id", "k", "rank")
    found = await _searcher(request).neighbors(require_own(caller, user), k, rank)
    return JSONResponse(found, headers=_PERSONAL)


async def shortlist(
    request: Request,
    caller: Known,
    user: Id,
    size: Annotated[int, Query(ge=1, le=limits.MAX_SHORTLIST)] = 100,
) -> Response:
    """Candidates with their sketches, for the device to order by its own items."""
    require_parameters(request, "id", "size")
    text = await _searcher(request).shortlist(require_own(caller, user), size)
    return Response(text, media_type="application/json", headers=_PERSONAL)


async def export(request: Request, caller: Known) -> Response:
    """Every report as an index file, sorted by id. For admins."""
    require_admin(caller, "export the reports")
    require_parameters(request)
    headers = {**_PERSONAL, "Content-Disposition": 'attachment; filename="index.h5"'}
    file = await asyncio.to_thread(_service(request).export)
    return Response(file, media_type=description.HDF5, headers=headers)


async def _no_shortlist(caller: Known) -> Response:
    raise HTTPException(
        404,
        "this service hands out no shortlists; use /v1/neighbors, or start it with --shortlists",
    )


def _service(request: Request) -> Service:
    return request.app.state.service


def _searcher(request: Request) -> Searcher:
    return request.app.state.searcher


def _reports(body: bytes, scheme: Scheme, caller: Caller) -> Reports:
    texts = bodies.report_texts(body)
    reports = bodies.checked_reports(texts, scheme)
    if len(reports) > 1:
        require_admin(caller, "send several reports at once")
    require_own(caller, reports.ids.form(0))
    return reports
