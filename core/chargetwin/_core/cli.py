"""The command line. Packages add their commands through a hook. Nothing numerical loads before one runs."""

import json
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from . import catalogue
from .errors import ChargetwinError
from .live.commands import COMMANDS
from .registry import registry


def plugins(as_json: Annotated[bool, typer.Option("--json", help="Print one JSON list.")] = False) -> None:
    """List the installed plugins."""
    records = catalogue.describe_plugins()
    if as_json:
        return print(json.dumps(records, indent=2))

    from rich.console import Console
    from rich.table import Table

    table = Table("Name", "Kind", "Package", "What it does", "Settings", box=None)
    for column in table.columns[:3]:
        column.no_wrap = True
    for record in records:
        summary = record["summary"] if "error" not in record else f"BROKEN: {record['error']}"
        settings = ", ".join(record.get("settings", ()))
        table.add_row(record["name"], record["kind"], record["package"], summary, settings)
    Console(markup=False).print(table)


def new_site(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    template: Annotated[
        str, typer.Option("--from", metavar="NAME", help="The bundled site to copy.")
    ] = "epfl",
) -> None:
    """Start a site of your own from a bundled one."""
    file = catalogue.new_site(folder, template)
    print(f"Wrote {file}. Edit it, then run: chargetwin replay {folder}")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"chargetwin {version('chargetwin')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Run EV charging sites, and replay history through the same plugins.

    Exit 0 is success, 1 a failed check or run, and 2 bad input.
    """


def main() -> None:
    app = typer.Typer(
        callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    own: dict[str, Callable[..., None]] = {"plugins": plugins, "new-site": new_site}
    for name, command in (registry().commands | COMMANDS | own).items():
        app.command(name)(command)
    try:
        app(prog_name="chargetwin")
    except ChargetwinError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        print(f"error: {error.filename or 'the system says'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
