"""Which of the files in a folder, or of those that a wildcard matches, hold the table."""

import fnmatch
import glob
import re
from pathlib import PurePosixPath

from gpuirls.errors import DataError, Warn, listing
from gpuirls.sources.paths import without_secrets
from gpuirls.sources.storage import Location

PARQUET_MAGIC = b"PAR1"
PARQUET_SUFFIXES = {".parquet", ".pq"}
PACKAGE_SUFFIXES = {".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por"}  # of Stata, SAS and SPSS
WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}

_BINARY_SUFFIXES = PARQUET_SUFFIXES | {".arrow", ".feather"}
_TABLE_TEXT_SUFFIXES = {".csv", ".tsv"}
_TEXT_SUFFIXES = _TABLE_TEXT_SUFFIXES | {".txt"}
_USUAL_SUFFIXES = _BINARY_SUFFIXES | _TEXT_SUFFIXES | {".ipc", ".arrows", ".npy", ".gz", ".zip"}
_COMPRESSED_TEXT_SUFFIXES = {".zst", ".bz2", ".lz4", ".xz"}  # after a text file's own, or backup.tar.bz2 would be data
_DATA_SUFFIXES = _BINARY_SUFFIXES | _TABLE_TEXT_SUFFIXES | PACKAGE_SUFFIXES | {".ipc", ".arrows"}

_COPY = re.compile(r"(\.(bak|backup|old|orig|tmp|temp|part|partial|inprogress|copy|crdownload)|~)$", re.IGNORECASE)
# What Spark, Hive and their kin write beside a table: unfinished files, logs and markers.
_WRITERS_OWN = re.compile(r"_(temporary|tmp|staging|delta_log|spark_metadata|change_data|committed|started|SUCCESS)")
_NEVER_DATA = (".", "~$")  # hidden files, and Excel's locks


def is_binary(file: Location) -> bool:
    """Writers name Parquet files in many ways, and Hive gives them no suffix."""
    if file.suffix in _BINARY_SUFFIXES:
        return True
    may_be_parquet = file.suffix not in _USUAL_SUFFIXES or not PARQUET_SUFFIXES.isdisjoint(file.suffixes)
    return may_be_parquet and file.magic.startswith(PARQUET_MAGIC)


def _is_usual(file: Location) -> bool:
    inner, outer = ["", *file.suffixes][-2:]
    return outer in _USUAL_SUFFIXES or (outer in _COMPRESSED_TEXT_SUFFIXES and inner in _TEXT_SUFFIXES)


def _unasked_parts(file: Location, found: Location) -> list[str]:
    """The names on the way to a file that the user did not spell: those below a folder, and those of a wildcard."""
    below = PurePosixPath(file.path).relative_to(found.path).parts
    pattern = without_secrets(found.storage.given)
    if not glob.has_magic(pattern):
        return list(below)
    asked = [part for part in re.split("[/:]", pattern) if part.startswith(("_", *_NEVER_DATA))]
    matched = PurePosixPath(found.path).parts
    if not found.is_folder and _is_usual(found) and matched[-1].startswith("_"):  # *.csv does mean _2020.csv
        matched = matched[:-1]
    matched = tuple(part for part in matched if "=" not in part)  # a partition's column may be called _key
    return [*(part for part in matched if not any(part == own or fnmatch.fnmatch(part, own) for own in asked)), *below]


def _data_among(files: list[Location]) -> list[Location]:
    """Beside other data, a workbook or a statistics package's file is most likely a codebook or an export."""
    files = [file for file in files if not _COPY.search(file.path)]
    return (
        [file for file in files if _is_usual(file) or is_binary(file)]
        or [file for file in files if file.suffix in PACKAGE_SUFFIXES]
        or [file for file in files if file.suffix in WORKBOOK_SUFFIXES]
    )


def data_files(matches: list[Location], warn: Warn) -> list[Location]:
    """`matches` are the files and folders that one path names. A warning lists any tables that are left out."""
    taken: list[Location] = []
    considered: list[Location] = []
    for found in matches:
        visible = []
        for file in found.storage.walk(found.path) if found.is_folder else [found]:
            parts = _unasked_parts(file, found)
            if not any(part.startswith(_NEVER_DATA) or _WRITERS_OWN.match(part) for part in parts):
                considered.append(file)
                visible += [] if any(part.startswith("_") for part in parts) else [file]
        taken += _data_among(visible) if found.is_folder else visible
    if any(found.is_folder for found in matches):  # a folder of Parquet often has a README.txt or a log beside the data
        taken = list(filter(is_binary, taken)) or taken
    left_out = [file for file in sorted(set(considered) - set(taken), key=str) if _DATA_SUFFIXES & set(file.suffixes)]
    if left_out and not taken:
        given = without_secrets(matches[0].storage.given)
        raise DataError(
            f"{given} holds only hidden files and copies: {listing(left_out)}. To read them, give a list of paths."
        )
    if left_out:
        warn(UserWarning(f"These files were left out: {listing(left_out)}. To read them too, give a list of paths."))
    return taken
