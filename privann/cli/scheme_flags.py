"""The flags that describe a scheme. They come from the keywords of the registered mechanisms."""

import functools
import inspect
from typing import Annotated, Any

import typer

from privann.cli.inputs import Command, with_parameters
from privann.schemes.keywords import Keyword
from privann.schemes.registry import MECHANISMS, all_keywords, takers_of


def with_scheme_flags(command: Command, *, grid: bool = False) -> Command:
    """Give a command a flag for each keyword, in place of its parameter ``keywords``.

    ``keywords`` gets the values of the flags that were given. For a ``grid`` of schemes each value
    is a list, ε and the lengths may be repeated, and the command finds the set size itself.
    A flag that the command has already stays its own.
    """
    own = inspect.signature(command).parameters
    offered = [
        keyword
        for keyword in all_keywords().values()
        if keyword.name not in own and not (grid and keyword.name == "set_size")
    ]
    repeatable = {"epsilon", *(entry.mechanism.length_keyword for entry in MECHANISMS.values())}
    flags = [_flag(keyword, grid and keyword.name in repeatable) for keyword in offered]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        values = {keyword.name: arguments.pop(keyword.name) for keyword in offered}
        given = {name: value for name, value in values.items() if value not in (None, [])}
        if grid:
            given = {name: v if name in repeatable else [v] for name, v in given.items()}
        command(**arguments, keywords=given)

    kept = (parameter for name, parameter in own.items() if name not in ("keywords", "mechanism"))
    return with_parameters(wrapper, [*kept, _mechanism_flag(grid), *flags])


def _flag(keyword: Keyword, repeated: bool) -> inspect.Parameter:
    notes = [keyword.help]
    if keyword.default is not None:
        notes.append(f"If left out, {keyword.default}.")
    if len(takers := takers_of(keyword.name)) < len(MECHANISMS):
        notes.append(f"For {', '.join(takers)}.")
    if repeated:
        notes.append("May be repeated.")
    kind: Any = list[keyword.type] if repeated else keyword.type  # type: ignore[name-defined]
    return _option(keyword.name, kind | None, " ".join(notes), None)


def _mechanism_flag(grid: bool) -> inspect.Parameter:
    private = takers_of("epsilon")
    names = ", ".join(name if name in private else f"{name} (not private)" for name in MECHANISMS)
    if grid:
        text = f"{names}. May be repeated. If left out, all private ones."
        return _option("mechanism", list[str] | None, text, None)
    return _option("mechanism", str, f"{names}. If left out, rr.", "rr")


def _option(name: str, kind: Any, text: str, default: Any) -> inspect.Parameter:
    option = typer.Option(help=text, rich_help_panel="Scheme", show_default=False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )
