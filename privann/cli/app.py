"""The list of commands."""

from typing import Annotated

import typer

from privann import __version__
from privann.cli import audit, bench, build, demo, info, init, plan, query, sketch

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, which may be raw items
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"privann {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Nearest-neighbour search over private sets, with local differential privacy."""


for _command in (
    demo.demo,
    plan.plan,
    init.init,
    sketch.sketch,
    build.build,
    build.add,
    build.remove,
    query.query,
    info.info,
    bench.bench,
    audit.audit,
):
    app.command()(_command)
