"""privann init"""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from privann.cli.describe import flag, scheme_facts
from privann.cli.outfiles import Force, creating
from privann.cli.output import write_facts
from privann.support.errors import BadValueError


def init(
    path: Annotated[Path, typer.Argument(help="The scheme file to write.")],
    mechanism: Annotated[str, Option(help="rr, noisy, bloom, or minhash (not private).")] = "rr",
    epsilon: Annotated[float | None, Option(help="The privacy budget ε.")] = None,
    delta: Annotated[float | None, Option(help="The highest δ; 1e-4 if left out.")] = None,
    min_size: Annotated[int | None, Option(help="The smallest set that is protected.")] = None,
    num_hashes: Annotated[int | None, Option(help="Length; by default the best one.")] = None,
    num_bits: Annotated[int | None, Option(help="Length, for bloom.")] = None,
    set_size: Annotated[int | None, Option(help="A typical size, to choose --num-bits by.")] = None,
    buckets: Annotated[int | None, Option(help="The range of a hash; 2 if left out.")] = None,
    protected_items: Annotated[
        int | None, Option(help="Items that ε covers; 1 if left out.")
    ] = None,
    calibration: Annotated[str | None, Option(help="exact (the default) or paper.")] = None,
    seed: Annotated[int | None, Option(help="The public hash seed; random if left out.")] = None,
    force: Force = False,
) -> None:
    """Create a scheme, for the curator to publish."""
    from privann.schemes.registry import keywords_of, mechanism_named

    options: dict[str, Any] = {
        **{"epsilon": epsilon, "delta": delta, "min_size": min_size, "num_hashes": num_hashes},
        **{"num_bits": num_bits, "set_size": set_size, "buckets": buckets, "seed": seed},
        **{"protected_items": protected_items, "calibration": calibration},
    }
    given = {name: value for name, value in options.items() if value is not None}
    kind = mechanism_named(mechanism)
    keywords = keywords_of(kind)
    if foreign := [flag(name) for name in given if name not in keywords]:
        raise BadValueError(
            f"--mechanism {mechanism} does not take {' or '.join(foreign)}; "
            f"it takes {', '.join(map(flag, keywords))}"
        )
    if missing := [flag(name) for name, needed in keywords.items() if needed and name not in given]:
        raise BadValueError(
            f"--mechanism {mechanism} needs {' and '.join(missing)}; `privann plan` suggests values"
        )
    scheme = kind(**given)
    with creating(path, force):
        scheme.save(path)
    write_facts({"Wrote": path, **scheme_facts(scheme)})
