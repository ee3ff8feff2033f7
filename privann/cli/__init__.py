"""The ``privann`` command: thin commands over the library.

Command modules import the library inside their functions, so that ``--help`` loads none of it.
"""

import os
import sys
import warnings

from privann.cli import console
from privann.support.errors import PrivannError
from privann.support.progress import listening

REFUSED = 2


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A refusal is one message and exit status 2."""
    from privann.cli.app import make_app

    console.prepare_streams()
    try:
        with warnings.catch_warnings(), listening(console.progress_bar):
            warnings.showwarning = console.show_warning
            try:
                make_app(sys.argv[1:] if arguments is None else arguments)(
                    arguments, prog_name="privann"
                )
            finally:
                sys.stdout.flush()
    except PrivannError as error:
        console.notice(f"Error: {error}", "red")
        sys.exit(REFUSED)
    except MemoryError:
        console.notice("Error: out of memory; work on fewer users at a time", "red")
        sys.exit(REFUSED)
    except OSError as error:
        if error.filename is None:  # it is standard output, which must not be flushed again
            sys.stdout = open(os.devnull, "w")  # noqa: SIM115
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has had enough
            place = error.filename or "the output"
            console.notice(f"Error: cannot use {place}: {error.strerror or error}", "red")
            sys.exit(REFUSED)
