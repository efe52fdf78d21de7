"""The command line. Results go to standard output, and everything else to standard error."""

import importlib
import os
import sys
import warnings
from typing import Any

import click

from gpuirls import __version__
from gpuirls.cli import launcher
from gpuirls.errors import DataError, DeviceError, printable

BAD_INPUT, NOT_CONVERGED = 2, 3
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
    if everywhere or launcher.is_first():
        click.echo(f"gpuirls: {kind}: {printable(' '.join(str(message).splitlines()))}", err=True)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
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
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except TimeoutError as error:
        _say("error", error, everywhere=True)
        return 1
    except MemoryError:
        _say("error", "out of memory. Set a lower --memory-limit, or use fewer columns.")
        return 1
    except (DataError, DeviceError, ImportError) as error:
        _say("error", error)
        return BAD_INPUT
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error)
        return BAD_INPUT


def main(args: list[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        return _run(args)
