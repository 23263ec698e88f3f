"""The ``mrope`` command."""

import io
import logging
import signal
import sys
import warnings
from typing import Annotated

import typer

from mrope_env import __version__
from mrope_env.cli import (
    campaign,
    evaluate,
    export,
    fly,
    inspect,
    replay,
    run,
    scenario,
    swarm,
    train,
)
from mrope_env.cli.output import NoticeHandler, say
from mrope_env.filters.core.errors import InputError, MissingExtraError
from mrope_env.hardware import HardwareError
from mrope_env.simulation.remote import RemoteError

app = typer.Typer(
    help="Fly, train and evaluate swarms of Crazyflies behind a safety filter.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run.run,
    replay.replay,
    train.train,
    export.export,
    evaluate.evaluate,
    campaign.campaign,
    swarm.swarm,
    fly.fly,
    scenario.scenario,
    inspect.inspect,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mrope {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run a command. A user's mistake ends in one short message and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path may have letters that it cannot encode
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("mrope_env")
    logger.setLevel(logging.INFO)
    logger.addHandler(NoticeHandler())
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
    # SIGTERM unwinds as Ctrl-C does, so that drones land and child processes end.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A job that a script starts in the background ignores SIGINT, unless this is restored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        app(prog_name="mrope")
    except (InputError, MissingExtraError, OSError) as error:
        say(f"Error: {error}")
        if isinstance(error.__cause__, ImportError):
            say(f"The import failed with: {error.__cause__}")
        raise SystemExit(2) from None
    except MemoryError:
        say("Error: out of memory. Use fewer worlds, drones or trees.")
        raise SystemExit(1) from None
    except (HardwareError, RemoteError) as error:
        say(f"Error: {error}")
        raise SystemExit(1) from None
