"""Writes docs/commands.md from the commands' own definitions. `make docs` runs it."""

from pathlib import Path
from typing import Any

import typer.main

from fieldmesh_cli.main import app

PAGE = Path(__file__).resolve().parents[1] / "docs" / "commands.md"
_OPENING = """# Commands

`fieldmesh COMMAND --help` prints the same, and `fieldmesh --version` the installed version.
Bad input ends a command with one message and exit status 1, or 2 if the command line itself is wrong.
`make docs` writes this page from the code.
"""


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split())


def _row(parameter: Any) -> str:
    """One argument or option as a row of a table."""
    if parameter.param_type_name == "argument":
        name = _placeholder(parameter)
    elif parameter.is_flag:
        name = "`, `".join([*parameter.opts, *parameter.secondary_opts])
    else:
        name = f"{', '.join(parameter.opts)} {parameter.metavar or parameter.name.upper()}"
    notes = [_one_line(parameter.help).replace("|", "\\|")]
    default = getattr(parameter.default, "value", parameter.default)
    if parameter.required and parameter.param_type_name == "option":
        notes.append("Required.")
    elif default is not None and not isinstance(default, bool) and default not in ([], (), ""):
        notes.append(f"Default: `{default}`.")
    return f"| `{name}` | {' '.join(filter(None, notes))} |"


def _placeholder(argument: Any) -> str:
    name = (argument.metavar or argument.name).strip("[]").upper() + ("..." if argument.nargs == -1 else "")
    return name if argument.required else f"[{name}]"


def _section(name: str, command: Any) -> str:
    arguments = [_placeholder(each) for each in command.params if each.param_type_name == "argument"]
    paragraphs = [f"## {' '.join([name, *arguments])}", *map(_one_line, command.help.split("\n\n"))]
    rows = [_row(each) for each in command.params if not getattr(each, "hidden", False)]
    if rows:
        paragraphs.append("\n".join(["| Argument or option | Meaning |", "|---|---|", *rows]))
    return "\n\n".join(paragraphs) + "\n"


def reference() -> str:
    group: Any = typer.main.get_command(app)
    return "\n".join([_OPENING, *(_section(name, command) for name, command in group.commands.items())])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
