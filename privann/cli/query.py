"""privann query"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from privann.cli.console import notice
from privann.cli.describe import mark_if_not_private
from privann.cli.inputs import InputOptions, with_input_options
from privann.cli.output import Format, FormatOption, write_rows
from privann.support.errors import BadValueError
from privann.support.threads import spans

if TYPE_CHECKING:
    from privann import Neighbors

_DEFAULT_K = 10


@with_input_options
def query(
    files: Annotated[list[Path], Argument(metavar="INDEX...", help="An index, or its shards.")],
    inputs: InputOptions,
    ids: Annotated[
        list[str] | None, Option("--id", help="An indexed user; may be repeated.")
    ] = None,
    sketches: Annotated[Path | None, Option(help="Query with the sketches in this file.")] = None,
    sets: Annotated[Path | None, Option(help="Query with raw sets, without noise.")] = None,
    everyone: Annotated[bool, Option("--all", help="Query with every indexed user.")] = False,
    k: Annotated[
        int | None, Option("-k", "--k", help="Results a query: 10, or all with --min-score.")
    ] = None,
    min_score: Annotated[float | None, Option(help="Leave out scores below this.")] = None,
    allow: Annotated[list[str] | None, Option(help="Return only these ids; repeat it.")] = None,
    exclude: Annotated[list[str] | None, Option(help="Never return this id; repeat it.")] = None,
    rank: Annotated[str, Option(help="estimate, or posterior after build --prior.")] = "estimate",
    engine: Annotated[str, Option(help="auto, faiss or numba; the answers are equal.")] = "auto",
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    form: FormatOption = Format.table,
) -> None:
    """Find the most similar users."""
    from privann import Index, load_sketches

    if sum(map(bool, (ids, sketches, sets, everyone))) != 1:
        raise BadValueError("say what to search for with one of --id, --sketches, --sets or --all")
    if inputs.given and not sets:
        raise BadValueError(f"{', '.join(inputs.given)} applies only to the file of --sets")
    options: dict[str, Any] = {
        "k": _DEFAULT_K if k is None and min_score is None else k,
        **{"min_score": min_score, "allow": allow or None, "exclude": exclude or None},
        **{"rank": rank, "engine": engine, "threads": threads},
    }
    index = Index.load(files[0]) if len(files) == 1 else Index.from_files(files)
    mark_if_not_private(index.private, "this index")
    if sketches:
        found = index.search(load_sketches(sketches, index.scheme), **options)
    elif sets:
        notice("The sets of --sets are hashed without noise: these queries have no privacy")
        found = index.search_sets(inputs.read(sets), **options)
    else:
        found = index.search_ids(ids or index.ids, **options)
    write_neighbors(found, form)


def write_neighbors(found: "Neighbors", form: Format) -> None:
    columns = found._columns()

    def rows() -> Iterator[tuple[Any, ...]]:
        for some in spans(len(columns["id"]), 1 << 16):
            yield from zip(*(column[some].tolist() for column in columns.values()), strict=True)

    write_rows(list(columns), rows(), form)
