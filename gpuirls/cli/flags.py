"""Flags that several commands take, and the types of their values."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gpuirls.errors import DataError
from gpuirls.sources.paths import find_files


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def numbers_or_word(text: str) -> list[float] | str:
    return text if text.isalpha() else numbers(text)


def flags(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


reading = flags(
    click.option("--encoding", help="Of text files, where it is not UTF-8 or UTF-16."),
    click.option("--delimiter", help="Of text files: one character, or 'tab'."),
    click.option("--decimal", metavar="[.|,]", help="The decimal mark of text files."),
    click.option("--na-values", multiple=True, metavar="WORD", help="Another spelling of a gap. Repeatable."),
    click.option(
        "--keep-default-na/--no-keep-default-na",
        default=None,
        help="Whether NA, NULL and the like are gaps among labels. [default: yes]",
    ),
    click.option("--text-columns", multiple=True, metavar="COLUMN", help="Read as labels, not numbers. Repeatable."),
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None and value != ()}


def check_output(path: str, inputs: tuple[str, ...]) -> None:
    """Before the work is done, not after."""
    target = Path(path)
    if target.is_dir() or not os.access(target.parent, os.W_OK):
        raise DataError(f"{path} cannot be written: it is a folder, or its folder is missing or read-only.")
    if target.exists() and any(target.samefile(file) for file, _ in find_files(inputs)):
        raise DataError(f"{path} is one of the input files, and would be overwritten.")


def _strict(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """JSON has no NaN or infinity, so they become null."""
    click.echo(json.dumps(_strict(value)))
