"""privann init"""

from pathlib import Path
from typing import Annotated, Any

import typer

from privann.cli.describe import scheme_facts
from privann.cli.outfiles import Force, creating
from privann.cli.output import write_facts
from privann.support.errors import BadValueError, flag


def init(
    path: Annotated[Path, typer.Argument(help="The scheme file to write.")],
    mechanism: str,
    keywords: dict[str, Any],
    force: Force = False,
) -> None:
    """Create a scheme, for the curator to publish."""
    from privann.schemes.keywords import keywords_of
    from privann.schemes.registry import entry_named

    kind = entry_named(mechanism).scheme
    taken = keywords_of(kind)
    if foreign := [flag(name) for name in keywords if name not in taken]:
        raise BadValueError(
            f"--mechanism {mechanism} does not take {' or '.join(foreign)}; "
            f"it takes {', '.join(map(flag, taken))}"
        )
    if missing := [flag(name) for name in taken if taken[name].required and name not in keywords]:
        raise BadValueError(
            f"--mechanism {mechanism} needs {' and '.join(missing)}; `privann plan` suggests values"
        )
    scheme = kind(**keywords)
    with creating(path, force):
        scheme.save(path)
    write_facts({"Wrote": path, **scheme_facts(scheme)})
