"""privann plan"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from privann.cli.describe import ADVANTAGE_MEANING
from privann.cli.inputs import InputOptions, with_input_options
from privann.cli.output import Format, FormatOption, write_prose, write_rows
from privann.privacy.guarantee import rounded_up
from privann.support.errors import BadValueError

if TYPE_CHECKING:
    from privann.evaluation.planner import Recommendation


@with_input_options
def plan(
    inputs: InputOptions,
    epsilon: Annotated[float | None, Option(help="The privacy budget ε.")] = None,
    max_advantage: Annotated[
        float | None, Option(help="Or the highest acceptable advantage, from 0 to 1.")
    ] = None,
    set_size: Annotated[int | None, Option(help="The typical number of items in a set.")] = None,
    sample: Annotated[Path | None, Option(help="Or public or test sets, to measure on.")] = None,
    min_size: Annotated[int | None, Option(help="The smallest set to protect.")] = None,
    delta: Annotated[float, Option(help="The highest δ.")] = 1e-4,
    protected_items: Annotated[int, Option(help="Items that ε covers.")] = 1,
    seed: Annotated[int | None, Option(help="Makes the measurement repeatable.")] = None,
    form: FormatOption = Format.table,
) -> None:
    """Compare the mechanisms for a budget, and get the line that creates each."""
    import privann

    if inputs.given and not sample:
        raise BadValueError(f"{', '.join(inputs.given)} applies only to the file of --sample")
    options = privann.plan(
        epsilon=epsilon,
        max_advantage=max_advantage,
        set_size=set_size,
        sample=inputs.read(sample) if sample else None,
        min_size=min_size,
        delta=delta,
        protected_items=protected_items,
        seed=seed,
    )
    rows = [(_short_row if form is Format.table else _full_row)(option) for option in options]
    write_rows(list(rows[0]), [list(row.values()) for row in rows], form)
    if form is Format.table:
        _explain(options)


def _full_row(option: "Recommendation") -> dict[str, Any]:
    from privann.schemes.scheme import mechanism_of

    scheme = option.scheme
    return {
        **{"mechanism": scheme.mechanism, "length": mechanism_of(scheme).length},
        **{"bytes": scheme.sketch_bytes, **vars(scheme.guarantee)},
        **{"error": option.error, "recall": option.recall, "chance": option.chance},
        **{"near_chance": option.near_chance, "command": option.command},
    }


def _short_row(option: "Recommendation") -> dict[str, Any]:
    from privann.schemes.scheme import mechanism_of

    scheme, promise = option.scheme, option.scheme.guarantee
    return {
        **{"mechanism": scheme.mechanism, "length": mechanism_of(scheme).length},
        **{"bytes per user": scheme.sketch_bytes, "ε": rounded_up(promise.epsilon, 6)},
        **{"δ": rounded_up(promise.delta), "error": option.error},
        **({} if option.recall is None else {"recall": option.recall}),
        "advantage": rounded_up(promise.advantage),
    }


def _explain(options: list["Recommendation"]) -> None:
    from privann.schemes.scheme import mechanism_of

    print()
    write_prose(
        "error: how far an estimated similarity typically lies from the true one. Similarity runs "
        "from 0 (nothing shared) to 1 (the same set); close neighbours often have about 0.3."
    )
    if options[0].chance is not None:
        write_prose(
            f"recall: the share of the sample's users whose most similar user is among their ten "
            f"results. Guessing gives {options[0].chance:.3f}. It falls as the index grows."
        )
    write_prose(f"{ADVANTAGE_MEANING} The same ε can mean very different advantages.")
    write_prose("δ: roughly, the chance that the promise of ε fails for a user.")
    for option in options:
        least = mechanism_of(option.scheme).smallest_set
        sets = f"sets of {least:,} items or more" if least else "sets of any size"
        print(f"\n{type(option.scheme).__name__} protects {sets}.")
        if option.near_chance:
            print("It will do little better than chance here: it needs a larger budget.")
        print(f"  {option.command}")
