"""The `streamfit` program: its commands, and the one place where errors become exit codes."""

import gc
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from streamfit.cli.commands.backtest import backtest
from streamfit.cli.commands.decode import decode
from streamfit.cli.commands.demo import demo
from streamfit.cli.commands.describe import describe
from streamfit.cli.commands.fit import fit
from streamfit.cli.commands.forecast import forecast
from streamfit.cli.commands.replay import replay
from streamfit.cli.commands.report import report
from streamfit.cli.commands.score import score
from streamfit.cli.commands.send import send
from streamfit.cli.commands.serve import serve
from streamfit.cli.commands.simulate import simulate
from streamfit.cli.commands.watch import watch
from streamfit.cli.flags import with_flags
from streamfit.cli.terminal import show_error
from streamfit.support.errors import InputError

_COMMANDS: list[Callable[..., None]] = [
    demo,
    serve,
    send,
    watch,
    fit,
    replay,
    backtest,
    forecast,
    score,
    decode,
    report,
    simulate,
    describe,
]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("streamfit", version("streamfit"))
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Fit hidden continuous-time Markov models to event streams. Start with: streamfit demo"""


def build_app(arguments: Sequence[str] | None = None) -> typer.Typer:
    """Given the `arguments`, commands that they do not name get no flags, which spares their imports."""
    app = typer.Typer(
        callback=_program,
        no_args_is_help=True,
        add_completion=False,
        # Loading rich would triple the time that `--help` takes.
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for command in _COMMANDS:
        is_needed = arguments is None or command.__name__ in arguments
        app.command(command.__name__, help=command.__doc__)(
            with_flags(command) if is_needed else lambda: None
        )
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. Typer itself ends quietly on Ctrl-C and on a closed pipe."""
    # The matrices are tiny: BLAS threads would only spin beside our own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The compiler and the trackers make many objects and few cycles, so frequent collections only cost time.
    gc.set_threshold(50_000, 20, 100)
    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments[:1]) == ["serve"]:
        # A reload that comes while the daemon is still importing must not end it.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        build_app(arguments)(arguments, prog_name="streamfit")
    except InputError as error:
        show_error(str(error))
        sys.exit(2)
    except OSError as error:
        show_error(str(error))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
