"""What MkDocs adds to docs/: the README as the first page, and the generated reference."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File
from typer.main import get_command

from privann.cli.app import make_app

README = Path(__file__).parent.parent / "README.md"
PACKAGES = ("privann", "privann.evaluation", "privann.cluster", "privann.service")


def on_files(files: Any, config: Any) -> Any:
    text = re.sub(
        r"\[([^]]*)\]\(CONTRIBUTING.md\)", r"`CONTRIBUTING.md`", README.read_text("utf-8")
    )
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    parts = {"python": python_reference, "commands": command_reference}
    return re.sub(r"<!-- generated: (\w+) -->", lambda found: parts[found[1]](), markdown)


def python_reference() -> str:
    entries = []
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                heading = f"    options:\n      heading: {package.__name__}.{name}"
                entries.append(f"::: {value.__module__}.{value.__name__}\n{heading}")
    return "\n\n".join(entries)


def command_reference() -> str:
    lines = []
    for name, command in get_command(make_app(["init", "bench"])).commands.items():
        lines += [f"## privann {name}", "", command.help, "", "| Argument | Meaning |", "|---|---|"]
        for parameter in command.params:
            flags = [
                flag for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-"
            ]
            spelt = ", ".join(
                f"`{flag}`" for flag in flags or [parameter.metavar or parameter.name]
            )
            meaning = parameter.help or ""
            if flags and parameter.default is not None and parameter.default is not False:
                meaning += f" Default: `{getattr(parameter.default, 'value', parameter.default)}`."
            lines.append(f"| {spelt} | {meaning} |")
        lines.append("")
    return "\n".join(lines)
