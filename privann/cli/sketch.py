"""privann sketch"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from privann.cli.console import notice
from privann.cli.describe import guarantee_facts
from privann.cli.inputs import InputOptions, with_input_options
from privann.cli.outfiles import Force, creating
from privann.cli.output import write_fields
from privann.support import checks
from privann.support.errors import BadValueError, plural, printable, quoted, warn

if TYPE_CHECKING:
    from privann import Scheme


@with_input_options
def sketch(
    scheme_file: Annotated[Path, Argument(metavar="SCHEME", help="The curator's scheme.")],
    sets_file: Annotated[Path, Argument(metavar="FILE", help="The item sets.")],
    output: Annotated[Path, Option("--output", "-o", help="The .h5 or .jsonl file to write.")],
    inputs: InputOptions,
    small_sets: Annotated[str, Option(help="For sets below min_size: error or skip.")] = "error",
    insecure_noise_seed: Annotated[
        int | None, Option(help="Repeatable noise, for tests. The result is not private.")
    ] = None,
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    force: Force = False,
) -> None:
    """Turn item sets into private sketches, on the user's machine."""
    from privann import load_scheme, save_sketches
    from privann.schemes.encoding import SMALL_SETS
    from privann.storage.files import require_sketch_suffix

    require_sketch_suffix(output)
    scheme = load_scheme(scheme_file)
    with creating(output, force, [scheme_file, sets_file]):
        sets = inputs.read(sets_file)
        examples = ", ".join(quoted(sets.id_column.form(row)) for row in range(min(len(sets), 3)))
        private = insecure_noise_seed is None
        items = _items_covered(scheme, inputs.top) if private and scheme.private else None
        fields = guarantee_facts(scheme, private, items)
        write_fields({**fields, "Unprotected": f"the ids, such as {examples}"})
        sketches = scheme.sketch(
            sets,
            small_sets=checks.choice("small_sets", small_sets, SMALL_SETS),
            insecure_noise_seed=insecure_noise_seed,
            threads=threads,
        )
        if not len(sketches):
            raise BadValueError(
                f"{sets_file} has no set that is large enough, so nothing was written; "
                f"`privann info {sets_file}` shows how it is read and its set sizes"
            )
        save_sketches(sketches, output)
    print(f"Wrote {len(sketches):,} sketches to {printable(str(output))}")


def _items_covered(scheme: "Scheme", top: int | None) -> int:
    """The items to state the guarantee for, so that it covers at least one row of the input."""
    from privann.schemes.scheme import mechanism_of

    protected = mechanism_of(scheme).protected_items
    if top is None:
        return protected
    swap = (
        f"with --top {top}, one row more or less in the input can swap an item for the next, which "
        f"changes 2 items"
    )
    if protected > 1:
        notice(f"Note: {swap}; so the guarantee covers {plural(protected // 2, 'row')}")
        return protected
    warn(
        f"{swap}, and this scheme is calibrated for 1. The guarantee shown is the weaker one for 2 "
        f"items; a scheme made with --protected-items 2 keeps its stated guarantee"
    )
    return 2
