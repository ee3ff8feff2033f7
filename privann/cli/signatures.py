"""Giving a command flags that its function does not spell out."""

import inspect
from collections.abc import Callable, Iterable

Command = Callable[..., None]


def with_parameters(command: Command, parameters: Iterable[inspect.Parameter]) -> Command:
    """Show Typer these parameters for a command that takes them as keywords."""
    named = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    # Typer reads both the signature and the annotations.
    command.__dict__["__signature__"] = inspect.Signature(named)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in named}
    return command
