"""From the flags of ``privann bench`` to the schemes that they describe."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from privann.schemes.base import Scheme
from privann.schemes.registry import MECHANISMS, keywords_of, mechanism_named, private_mechanisms
from privann.support.errors import BadValueError

Choices = Mapping[str, Sequence[Any]]  # for each keyword of a scheme, the values to try


def chosen_mechanisms(names: Sequence[str], choices: Choices) -> list[type[Scheme]]:
    """The mechanisms named, or all private ones, once it is clear that ``choices`` suit them."""
    kinds = [mechanism_named(name) for name in dict.fromkeys(names)] or private_mechanisms()
    given = [keyword for keyword, values in choices.items() if values]
    for keyword in given:
        if not any(keyword in keywords_of(kind) for kind in kinds):
            takers = [name for name, kind in MECHANISMS.items() if keyword in keywords_of(kind)]
            raise BadValueError(
                f"{_flag(keyword)} applies to none of the chosen mechanisms; leave it out, or add "
                f"--mechanism {' or '.join(takers)}"
            )
    for kind in kinds:
        for keyword, required in keywords_of(kind).items():
            if required and keyword in choices and keyword not in given:
                raise BadValueError(
                    f"the mechanism {kind.mechanism} needs {_flag(keyword)}; give it once for each "
                    f"value to measure"
                )
    return kinds


def scheme_grid(
    kinds: Sequence[type[Scheme]], choices: Choices, min_size: int, set_size: int
) -> list[Scheme]:
    """Every combination that each mechanism takes. With no length, a scheme chooses its own."""
    schemes = []
    for kind in kinds:
        offered = {**choices, "min_size": [min_size]}
        if not choices.get(kind._LENGTH):
            offered["set_size"] = [set_size]
        taken = {
            name: dict.fromkeys(offered[name]) for name in keywords_of(kind) if offered.get(name)
        }
        for values in product(*taken.values()):
            schemes.append(kind(**dict(zip(taken, values, strict=True))))
    return schemes


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
