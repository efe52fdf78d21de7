"""From paths, folders, globs and URIs to the data files that they mean."""

import glob
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from gpuirls.errors import DataError, Warn
from gpuirls.sources.folders import data_files, is_binary
from gpuirls.sources.paths import Uri, without_secrets
from gpuirls.sources.storage import Disk, Location, Storage, errors_reported


class DataFile(NamedTuple):
    location: Location
    partition: dict[str, str]  # the columns that its folders name, as in year=2024/


class _TableFormat(NamedTuple):
    """A folder of Parquet files with a log, which alone says which of them are still part of the table."""

    name: str
    log: str  # a glob, from the table's folder
    advice: str


_DELTA = _TableFormat("a Delta", "_delta_log", "Read it with that folder alone as the path")
_TABLE_FORMATS = (
    _DELTA,
    _TableFormat(
        "an Iceberg",
        "metadata/*.metadata.json*",
        "Read it with pyiceberg's table.scan().to_arrow(), and pass that as the data",
    ),
    _TableFormat("a Hudi", ".hoodie", "Read it with a Hudi reader, and pass that as the data"),
)


class Match(NamedTuple):
    """What one of the user's paths names."""

    storage: Storage
    locations: list[Location]


def _storage_of(pattern: str) -> Storage:
    uri = Uri.parse(pattern) or Uri.parse(pattern.rpartition("::")[2])
    if uri is None:
        return Disk(pattern)
    if uri.scheme == "file" and pattern.lower().startswith("file:"):
        return Disk(unquote(uri.place))
    from gpuirls.sources.remote import Remote  # spares local files the start of Arrow's network libraries

    return Remote(pattern, uri)


def match(patterns: Iterable[str]) -> list[Match]:
    matches = []
    for pattern in patterns:
        with errors_reported(without_secrets(pattern), pattern):
            storage = _storage_of(pattern)
            matches.append(Match(storage, storage.matches()))
    return matches


def delta_table(matches: list[Match]) -> Location | None:
    """The folder of a Delta table, if that is all that was named."""
    first, *others = (location for own in matches for location in own.locations)
    return first if not others and first.is_folder and first.storage.holds(first.path, _DELTA.log) else None


def _logged_table(files: Iterable[Location]) -> str | None:
    """A sentence on the Delta, Iceberg or Hudi table that holds any of these files, if there is one."""
    one_in_each_folder = {file.path.rpartition("/")[0]: file for file in files}.values()
    folders = {path: file.storage for file in one_in_each_folder for path in file.storage.folders_above(file.path)}
    for folder, storage in sorted(folders.items()):
        for kind in _TABLE_FORMATS:
            if storage.holds(folder, kind.log):
                shown = storage.shown(folder)
                return (
                    f"{shown} is {kind.name} table, whose folder also holds deleted and replaced rows. {kind.advice}."
                )
    return None


def _expand(found: Match, warn: Warn) -> tuple[list[Location], list[Location]]:
    """Its data files, and those of them that a table's log might speak of."""
    given = without_secrets(found.storage.given)
    with errors_reported(given, found.storage.given):
        files = data_files(found.locations, warn)
        binary = list(filter(is_binary, files))
    if not files:
        raise DataError(f"{given} holds no data file.")
    is_one_named_file = files == found.locations[:1] and not glob.has_magic(given)
    if binary and not is_one_named_file and (table := _logged_table(binary)):
        raise DataError(table)
    return files, binary


def _partition_of(file: Location) -> dict[str, str]:
    """Arrow's parser needs the keys beforehand, or else reads 007 as 7 and loses how it was spelt."""
    folders = PurePosixPath(str(file)).parts[:-1]
    return dict(unquote(folder).split("=", 1) for folder in folders if "=" in folder)


def find_files(matches: list[Match], warn: Warn = lambda warning: None) -> list[DataFile]:
    """Each file once, in the order of the user's paths."""
    expanded = [_expand(found, warn) for found in matches]
    files = [file for own, _ in expanded for file in own]
    # Files that are named one by one may be the table's live ones, or a shell's expansion of a glob.
    binary = [file for _, own in expanded for file in own]
    if len(binary) > 1 and (table := _logged_table(binary)):
        warn(UserWarning(f"These files are read as they are, but {table}"))
    return list({file.storage.identity(file.path): DataFile(file, _partition_of(file)) for file in files}.values())
