"""privann demo"""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from privann.cli.console import notice
from privann.cli.describe import ADVANTAGE_MEANING
from privann.cli.output import Format, write_prose, write_rows
from privann.cli.web_demo import web_demo
from privann.privacy.guarantee import rounded_up
from privann.support.errors import BadValueError

if TYPE_CHECKING:
    from privann import Index, Scheme, Sets

_USERS, _ARTISTS = 2000, 300
_SHOWN = 5


def demo(
    web: Annotated[bool, Option("--web", help="Serve a page to try it in a browser.")] = False,
    port: Annotated[int | None, Option(help="For --web: 8000 by default, 0 for any.")] = None,
) -> None:
    """See the whole system work on generated listeners. It needs no files and leaves none."""
    if web:
        return web_demo(port)
    if port is not None:
        raise BadValueError("--port is the port of the demo page; add --web, or leave it out")

    import numpy as np

    from privann import RRBloom, RRMinHash
    from privann.evaluation import GroundTruth, chance, listeners
    from privann.evaluation.measures import answer_depth, measured

    notice("The first run compiles a few kernels, which takes some seconds.")
    sets = listeners(_USERS, _ARTISTS)
    truth = GroundTruth(sets, max_queries=500)
    write_prose(
        f"{_USERS:,} generated listeners each turn their {_ARTISTS} favourite artists into a noisy "
        f"sketch. A curator who gets only the sketch files builds an index, and looks for the "
        f"listeners who are most like listener {truth.queries.ids[0]}."
    )
    true = truth.similarities(np.tile(np.arange(_USERS), (len(truth), 1)))[0]
    nearest = [user for user in np.argsort(-true, kind="stable") if user != truth.queries.ids[0]]

    summary = [["guessing", "", "", None, chance(truth).r10.mean, "0"]]
    for scheme in (
        RRMinHash(epsilon=4, min_size=_ARTISTS),
        RRMinHash(epsilon=8, min_size=_ARTISTS),
        RRBloom(epsilon=2, set_size=_ARTISTS),
    ):
        found = _index_through_files(scheme, sets).search_ids(
            truth.queries.ids, answer_depth(truth)
        )
        name, promise, first = type(scheme).__name__, scheme.guarantee, found[0]
        print(f"\n{name}: {promise}")
        columns = ["rank", "found", "estimate", "stderr", "really", "true neighbour", "similarity"]
        rows = zip(range(_SHOWN), first.ids, first.scores, first.stderr, nearest, strict=False)
        shown = [[n + 1, a, score, error, true[a], b, true[b]] for n, a, score, error, b in rows]
        write_rows(columns, shown, Format.table)
        recall = measured(truth, np.array([one.ids for one in found]))[0]
        budget = f"{promise.epsilon:g}", rounded_up(promise.delta)
        summary.append([name, *budget, scheme.sketch_bytes, recall, rounded_up(promise.advantage)])

    print(f"\nOver {len(truth):,} listeners:")
    write_rows(["mechanism", "ε", "δ", "bytes", "recall", "advantage"], summary, Format.table)
    print()
    write_prose("recall: how often a listener's true nearest neighbour is among their ten results.")
    write_prose(f"{ADVANTAGE_MEANING} Recall is bought with it, whatever ε says.")
    write_prose("Next: `privann plan --epsilon 4 --set-size 100` compares the mechanisms for you.")


def _index_through_files(scheme: "Scheme", sets: "Sets") -> "Index":
    from privann import Index, load_scheme, save_sketches

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scheme.save(folder / "scheme.json")
        parts = [folder / "part-0.h5", folder / "part-1.jsonl"]
        for number, part in enumerate(parts):
            save_sketches(load_scheme(folder / "scheme.json").sketch(sets[number::2]), part)
        Index.from_files(parts).save(folder / "index.h5")
        return Index.load(folder / "index.h5")
