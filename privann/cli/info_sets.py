"""What ``privann info`` shows for a file of item sets."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from privann.cli.inputs import InputOptions

if TYPE_CHECKING:
    from privann import Scheme


def sets_facts(file: Path, inputs: InputOptions, scheme: "Scheme | None") -> dict[str, Any]:
    import numpy as np

    from privann.schemes.scheme import mechanism_of

    reading = inputs.describe(file)
    sets, description = reading.sets, reading.description
    facts = {}
    for finding in description.findings:
        basis = f"guessed: {finding.evidence}" if finding.guessed else finding.evidence
        facts[finding.subject.capitalize()] = f"{finding.value} ({basis})"
    facts["Flags"] = description.flags() or "none are needed"
    if reading.remarks:
        facts["Remarks"] = "; ".join(reading.remarks)
    if reading.skipped:
        facts["Rows skipped"] = reading.skipped
    if description.id_warning:
        facts["Warning"] = description.id_warning
    facts["Users"] = f"{len(sets):,}"
    if len(sets):
        sizes = np.quantile(sets.sizes, [0, 0.1, 0.5, 0.9, 1], method="lower")
        labels = ("smallest", "10 %:", "median", "90 %:", "largest")
        facts["Set sizes"] = ", ".join(f"{a} {n:,}" for a, n in zip(labels, sizes, strict=True))
    if len(sets) and scheme is not None:
        small = int((sets.sizes < mechanism_of(scheme).smallest_set).sum())
        facts["Too small"] = (
            f"{small:,} sets ({small / len(sets):.1%}) are below the scheme's min_size of "
            f"{mechanism_of(scheme).smallest_set:,}"
        )
    return facts
