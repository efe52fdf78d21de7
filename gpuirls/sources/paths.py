"""From paths, folders and globs to the data files that they mean."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from gpuirls.errors import DataError, Warn, suggestion

_BINARY_SUFFIXES = {".parquet", ".pq", ".arrow", ".feather"}
_SUFFIXES = _BINARY_SUFFIXES | {".ipc", ".arrows", ".npy", ".csv", ".tsv", ".txt", ".gz", ".zip"}


class DataFile(NamedTuple):
    path: Path
    partition: dict[str, str]  # the columns that its folders name, as in year=2024/


class _TableFormat(NamedTuple):
    """A folder of Parquet files with a log, which alone says which of them are still part of the table."""

    name: str
    log: str  # a glob, from the table's folder
    reader: str


_TABLE_FORMATS = (
    _TableFormat("a Delta", "_delta_log", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    _TableFormat("an Iceberg", "metadata/*.metadata.json*", "pyiceberg's table.scan().to_arrow()"),
    _TableFormat("a Hudi", ".hoodie", "a Hudi reader"),
)


def as_paths(data: object) -> list[str] | None:
    """None if `data` is something other than a path or a list of them."""
    items = data if isinstance(data, list | tuple) and data else [data]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else None


def _logged_table(files: Iterable[Path]) -> str | None:
    """A sentence on the Delta, Iceberg or Hudi table that holds any of these files, if there is one."""
    own_folders = {Path(os.path.abspath(file)).parent for file in files}
    for folder in sorted({folder for own in own_folders for folder in (own, *own.parents)}):
        for kind in _TABLE_FORMATS:
            if any(folder.glob(kind.log)):
                return (
                    f"{folder} is {kind.name} table, whose folder also holds deleted and replaced rows. Read it with "
                    f"{kind.reader}, and pass that as the data."
                )
    return None


def _files_under(match: Path) -> list[Path]:
    if not match.is_dir():
        return [match]
    return [
        file
        for file in sorted(match.rglob("*"))
        if file.suffix.lower() in _SUFFIXES
        and not any(part.startswith(("_", ".")) for part in file.relative_to(match).parts)
        and file.is_file()
    ]


def _expand(pattern: str) -> list[Path]:
    matches = [Path(pattern)] if os.path.exists(pattern) else sorted(map(Path, glob.glob(pattern, recursive=True)))
    if not matches:
        folder = Path(pattern).parent
        near = suggestion(Path(pattern).name, os.listdir(folder)) if folder.is_dir() else ""
        raise DataError(f"There is no file {pattern}.{near}")
    files = [file for match in matches for file in _files_under(match)]
    if not files:
        raise DataError(f"{pattern} holds no data file.")
    binary = [file for file in files if file.suffix.lower() in _BINARY_SUFFIXES]
    if binary and not os.path.isfile(pattern) and (table := _logged_table(binary)):
        raise DataError(table)
    # A folder of Parquet often has a README.txt or a log beside the data.
    return binary if binary and any(match.is_dir() for match in matches) else files


def find_files(patterns: Iterable[str], warn: Warn = lambda warning: None) -> list[DataFile]:
    """Each file once, in the order of the patterns."""
    paths = [path for pattern in patterns for path in _expand(os.path.expanduser(pattern))]
    # Files that are named one by one may be the table's live ones, or a shell's expansion of a glob.
    binary = [path for path in paths if path.suffix.lower() in _BINARY_SUFFIXES]
    if len(binary) > 1 and (table := _logged_table(binary)):
        warn(UserWarning(f"These files are read as they are, but {table}"))
    files = {
        path.resolve(): DataFile(path, dict(unquote(part).split("=", 1) for part in path.parts[:-1] if "=" in part))
        for path in paths
    }
    return list(files.values())
