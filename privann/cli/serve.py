"""privann serve, token and import"""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from privann.cli.console import notice
from privann.cli.describe import mark_if_not_private
from privann.cli.output import write_facts
from privann.support.errors import plural

Data = Annotated[Path, Option(metavar="DIR", help="The service's folder: its store and its key.")]


def serve(
    scheme_file: Annotated[Path, Argument(metavar="SCHEME", help="The scheme of the reports.")],
    data: Data,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="0 takes a free one.")] = 8000,
    shortlists: Annotated[
        bool, Option("--shortlists", help="Hand users their candidates' sketches, to re-rank.")
    ] = False,
    allow_origins: Annotated[
        list[str] | None,
        Option("--allow-origin", metavar="ORIGIN", help="Let this site's pages call; repeat it."),
    ] = None,
    rate_limit: Annotated[int, Option(min=1, help="Requests a minute for each user.")] = 300,
    prior: Annotated[bool, Option(help="Keep a prior fitted, for rank=posterior.")] = True,
    tls_cert: Annotated[Path | None, Option(help="A PEM certificate, for HTTPS.")] = None,
    tls_key: Annotated[Path | None, Option(help="The certificate's PEM key.")] = None,
) -> None:
    """Take reports and answer searches over HTTP."""
    from privann import load_scheme
    from privann.service.app import checked_origins, create_app
    from privann.service.core import Service
    from privann.service.server import Server

    origins = checked_origins(allow_origins or [])
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    with Service(load_scheme(scheme_file), data, prior=prior) as service:
        app = create_app(
            service, shortlists=shortlists, allow_origins=origins, rate_limit=rate_limit
        )
        server = Server(app, host, port, tls_cert, tls_key)
        mark_if_not_private(service.index.private, "this service")
        users = plural(len(service.index), "user")
        notice(f"Serving {users} at {server.url} (/openapi.json lists the routes; Ctrl-C stops)")
        server.run()


def token(
    data: Data,
    user: Annotated[str | None, Option("--id", help="The user whom the token is for.")] = None,
    admin: Annotated[bool, Option("--admin", help="For every user, and the export.")] = False,
    expires_in: Annotated[int, Option(metavar="SECONDS", help="How long it is valid.")] = 3600,
) -> None:
    """Print a token for the service."""
    from privann.service.tokens import Signer

    print(Signer.load(data).issue(user, admin, expires_in))


def import_files(
    files: Annotated[list[Path], Argument(metavar="FILES...", help="An index, shards or reports.")],
    data: Data,
    scheme: Annotated[Path | None, Option(help="The scheme; .jsonl input needs it.")] = None,
    replace: Annotated[bool, Option("--replace", help="Replace users who are stored.")] = False,
) -> None:
    """Copy an index into the folder of a service that is not running."""
    from privann import Sketches, load_scheme, load_sketches
    from privann.service.core import Service

    expected, parts = load_scheme(scheme) if scheme else None, []
    for path in files:
        parts.append(load_sketches(path, expected))
        expected = parts[0].scheme
    sketches = Sketches.concatenate(parts)
    with Service(sketches.scheme, data, prior=False) as service:
        stored = service.add(sketches, replace)
    mark_if_not_private(service.index.private, str(data))
    changes = f"{stored.added:,} new, {stored.replaced:,} replaced, {stored.unchanged:,} unchanged"
    write_facts({"Wrote": f"a store of {plural(len(service.index), 'user')} ({changes}) to {data}"})
