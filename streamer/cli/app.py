"""The `headstream` command: finds the commands, and turns bad input into one message."""

import io
import logging
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from schemas.errors import InputError
from schemas.version import NOTICE, __version__
from streamer.cli.commands import athletes, match, recordings, rigs


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"headstream {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log what the command and its links are doing.")] = False,
) -> None:
    """Real-time head-impact monitoring from four accelerometers."""
    if verbose:
        from streamer.cli.terminal import start_logging

        start_logging(logging.DEBUG)


def _with_bare_switches(parameters: list[Any]) -> list[Any]:
    """Left alone, the help shows a switch as if it took a `<bool>`."""
    for parameter in parameters:
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_switches(super().get_params(ctx))


def build() -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        callback=_options,
        epilog=NOTICE,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for group in (match, athletes, rigs, recordings):
        for name, command in group.COMMANDS.items():
            app.command(name, cls=_Command, rich_help_panel=(group.__doc__ or "").rstrip("."))(command)
    return app


def _show_compile_progress() -> None:
    """As lines of the command's log or, if it keeps none, as plain lines on standard error."""
    logging.getLogger("streamer.compiled").setLevel(logging.INFO)  # by name, since importing it would load numba
    if logging.lastResort:
        logging.lastResort.setLevel(logging.INFO)


def main() -> None:
    # The matrices are small, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A narrow code page has no ω, and perhaps not an athlete's name.
        sys.stdout.reconfigure(errors="replace")
    _show_compile_progress()
    try:
        build()(prog_name="headstream")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        if error.filename is None:
            raise
        print(f"error: {error.filename}: {error.strerror}; check the path and its permissions", file=sys.stderr)
        sys.exit(2)
