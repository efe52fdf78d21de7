"""The command line. Results go to standard output, and everything else to standard error."""

import importlib
import os
import sys
import warnings

import click

from gpuirls import __version__
from gpuirls.cli import launcher
from gpuirls.errors import DataError, DeviceError, printable

# Exit statuses.
FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130  # as shells report SIGINT

_COMMANDS = ("fit", "predict", "doctor", "bench")


class _Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f".{cmd_name}", __name__).command if cmd_name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="gpuirls")
def cli() -> None:
    """Regression by iteratively reweighted least squares, on CPUs, GPUs and MPI ranks."""


def _say(kind: str, message: object, everywhere: bool = False) -> None:
    """One line on standard error. Ranks fail and warn together, so the first speaks for all, unless `everywhere`."""
    if everywhere or launcher.is_first():
        click.echo(f"gpuirls: {kind}: {printable(' '.join(str(message).splitlines()))}", err=True)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """In place of `warnings.showwarning`, whose file and line would mean nothing here."""
    _say("warning", message)


def _run(args: list[str] | None) -> int:
    try:
        return cli.main(args, "gpuirls", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.ClickException as error:
        _say("error", error.format_message())
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        _say("error", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python's last flush would fail too, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except TimeoutError as error:
        _say("error", error, everywhere=True)  # the first rank may be the one that was lost
        return FAILED
    except MemoryError:
        _say("error", "out of memory. Set a lower --memory-limit, or use fewer columns.")
        return FAILED
    except (DataError, DeviceError, ImportError) as error:
        _say("error", error)
        return BAD_INPUT
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
        return BAD_INPUT


def main(args: list[str] | None = None) -> int:
    """Runs the command line, and returns its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        return _run(args)
