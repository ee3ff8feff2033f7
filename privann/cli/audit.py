"""privann audit"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from privann.cli.output import Format, FormatOption, write_fields, write_rows
from privann.privacy.guarantee import rounded_up

VIOLATED = 1


def audit(
    scheme_file: Annotated[Path, Argument(metavar="SCHEME", help="The scheme to attack.")],
    trials: Annotated[int | None, Option(help="Pairs to attack; by default up to 500,000.")] = None,
    confidence: Annotated[float, Option(help="Of the lower bounds.")] = 0.999,
    seed: Annotated[int | None, Option(help="Makes the audit repeatable.")] = None,
    timing_epsilon: Annotated[
        float | None, Option(help="Attack the whole histories of a ledger with this timing budget.")
    ] = None,
    form: FormatOption = Format.table,
) -> None:
    """Attack a scheme's sketches, and exit with status 1 if they leak more than it claims."""
    from privann import evaluation, load_scheme

    result = evaluation.audit(
        load_scheme(scheme_file),
        trials=trials,
        confidence=confidence,
        seed=seed,
        timing_epsilon=timing_epsilon,
    )
    timing = {}
    if timing_epsilon is not None:
        timing["Timing"] = (
            f"claimed {timing_epsilon:g}; measured at least {result.timing_lower_bound:.3f}"
        )
    if form is not Format.table:
        fields = {name: value for name, value in vars(result).items() if value is not None}
        fields["violated"] = result.violated
        write_rows(list(fields), [list(fields.values())], form)
    else:
        write_fields(
            {
                "Attack": f"{result.trials:,} worst-case pairs under {result.seeds:,} hash seeds, "
                f"at {100 * result.confidence:g} % confidence",
                "ε": f"claimed {result.epsilon:g} at δ = {result.delta:g}; "
                f"measured at least {result.epsilon_lower_bound:.3f}",
                **timing,
                "Advantage": f"claimed {rounded_up(result.advantage)}; "
                f"measured at least {result.advantage_lower_bound:.3g}",
                "Result": "VIOLATION: the sketches leak more than is claimed; do not use them"
                if result.violated
                else "no violation found (an audit can refute privacy, but cannot prove it)",
            }
        )
    if result.violated:
        raise Exit(VIOLATED)
