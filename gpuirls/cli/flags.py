"""What the commands share: flags, the types of their values, and the checking and printing of output."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import click

from gpuirls.errors import DataError
from gpuirls.sources import discovery

Command = TypeVar("Command", bound=Callable[..., int])


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def count_or_column(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def numbers_or_word(text: str) -> list[float] | str:
    return text if text.isalpha() else numbers(text)


def bound(text: str) -> tuple[str, tuple[float | None, ...]]:
    """NAME=LOW:HIGH, in which an empty end is open. The name may hold either sign."""
    name, _, limits = text.rpartition("=")
    if not name.strip() or limits.count(":") != 1:
        raise ValueError(f"{text!r} is not NAME=LOW:HIGH, as in price=0: or price=-1:1.")
    return name.strip(), tuple(float(end) if end.strip() else None for end in limits.split(":"))


def by_name(pairs: Sequence[tuple[str, object]], flag: str) -> dict[str, object]:
    if len(dict(pairs)) < len(pairs):
        raise DataError(f"{flag} names something twice.")
    return dict(pairs)


_READING_FLAGS = (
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


def reading(command: Command) -> Command:
    """Gives a command the flags that describe text files."""
    for flag in reversed(_READING_FLAGS):  # as stacked decorators are applied
        command = flag(command)
    return command


def given(options: Mapping[str, object]) -> dict[str, object]:
    """Without the flags that were left out, for which click passes None or, if they are repeatable, ()."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


def _local_files(inputs: tuple[str, ...]) -> list[str]:
    matches = [found for found in discovery.match(inputs) if not found.storage.is_remote]
    deltas = [folder for found in matches if (folder := discovery.delta_table([found]))]
    of_deltas = [file.path for folder in deltas for file in folder.storage.walk(folder.path)]
    plain = discovery.find_files([found for found in matches if found.locations[0] not in deltas])
    return of_deltas + [file.path for file, _ in plain]


def check_output(path: str, inputs: tuple[str, ...]) -> None:
    """Refuses a path that cannot or must not be written. Call it before the work, so that none is lost."""
    target = Path(path)
    if target.is_dir() or not os.access(target.parent, os.W_OK):
        raise DataError(f"{path} cannot be written: it is a folder, or its folder is missing or read-only.")
    if target.exists() and any(map(target.samefile, _local_files(inputs))):
        raise DataError(f"{path} is one of the input files, and would be overwritten.")


def _as_json(value: object) -> object:
    """Arrays become lists and named tuples become objects. JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: object) -> None:
    click.echo(json.dumps(_as_json(value), default=str))
