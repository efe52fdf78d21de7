"""Storage behind a URI: Arrow's own file systems for object stores and HDFS, and fsspec's for any other scheme."""

import glob
import itertools
import re
from collections.abc import Hashable
from pathlib import PurePosixPath
from typing import BinaryIO

from fsspec.core import url_to_fs
from fsspec.utils import glob_translate
from pyarrow import fs

from gpuirls.errors import DataError
from gpuirls.sources.paths import Uri, without_secrets
from gpuirls.sources.storage import Location, Status

# Each scheme that Arrow serves -> its name there. Hadoop's names for S3 are common in Spark's paths.
ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3"} | {
    scheme: scheme for scheme in ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs")
}
_AZURE_SCHEMES = ("abfs", "abfss")  # their paths start with the container, also where the host names none
_GOOGLE_SCHEMES = ("gs", "gcs")
_RETRY_LIMIT, _RETRY_SECONDS = "retry_limit_seconds", 60  # Arrow would retry for 15 minutes, which looks like a hang
_ANY_FOLDERS = "**"
_NANOSECONDS = 10**9  # S3 lists a time to the millisecond, and tells one file's to the second


def _connect(given: str, uri: Uri) -> tuple[fs.FileSystem, str]:
    if uri.scheme not in ARROW_SCHEMES:
        filesystem, path = url_to_fs(given)
        return fs.PyFileSystem(fs.FSSpecHandler(filesystem)), path.rstrip("/")
    uri = uri._replace(scheme=ARROW_SCHEMES[uri.scheme])
    if uri.scheme in _GOOGLE_SCHEMES and _RETRY_LIMIT not in uri.settings:
        uri = uri._replace(query="&".join(filter(None, [uri.query, f"{_RETRY_LIMIT}={_RETRY_SECONDS}"])))
    # The path stays out of Arrow's parser, which refuses a space or a bracket, and would decode year=a%2Fb.
    bucket, _, below = uri.place.partition("/")
    filesystem, root = fs.FileSystem.from_uri(uri.at(bucket))
    path = f"{root}/{below}".rstrip("/")
    return filesystem, path.lstrip("/") if uri.scheme in _AZURE_SCHEMES else path


class Remote:
    """Every question is a round trip, so what a listing has shown is remembered."""

    is_remote = True

    def __init__(self, given: str, uri: Uri) -> None:
        self.given, self.uri = given, uri
        self.filesystem, self._pattern = _connect(given, uri)
        self._seen: dict[str, fs.FileInfo] = {}
        self._walked: list[str] = []  # the folders of which all is in `_seen`

    def _info(self, path: str) -> fs.FileInfo:
        self._seen[path] = self.filesystem.get_file_info(path)
        return self._seen[path]

    def _is_walked(self, folder: str) -> bool:
        return any(f"{folder}/".startswith(f"{walked}/") for walked in self._walked)

    def _below(self, folder: str, recursive: bool) -> list[fs.FileInfo]:
        selector = fs.FileSelector(folder, allow_not_found=True, recursive=recursive)
        infos = sorted(self.filesystem.get_file_info(selector), key=lambda info: info.path.split("/"))
        self._seen |= {info.path: info for info in infos}
        if recursive:
            self._walked.append(folder)
        return infos

    def _glob(self, folder: str, pattern: list[str]) -> list[fs.FileInfo]:
        below = self._below(folder, recursive=len(pattern) > 1 or _ANY_FOLDERS in pattern)
        matcher = re.compile(glob_translate("/".join(pattern)))
        return [info for info in below if matcher.match(info.path[len(folder) :].strip("/"))]

    def matches(self) -> list[Location]:
        found = [info for info in [self._info(self._pattern)] if info.type != fs.FileType.NotFound]
        if not found and glob.has_magic(self._pattern):
            parts = self._pattern.split("/")
            fixed = list(itertools.takewhile(lambda part: not glob.has_magic(part), parts))
            found = self._glob("/".join(fixed), parts[len(fixed) :])
        if not found:
            raise DataError(f"There is no file {without_secrets(self.given)}.")
        return [Location(self, info.path, info.type == fs.FileType.Directory) for info in found]

    def walk(self, folder: str) -> list[Location]:
        return [Location(self, info.path) for info in self._below(folder, recursive=True) if info.is_file]

    def holds(self, folder: str, pattern: str) -> bool:
        first, *rest = pattern.split("/")
        path = f"{folder}/{first}"
        if self._is_walked(folder) and path not in self._seen:
            return False
        try:
            return bool(self._glob(path, rest)) if rest else self._info(path).type != fs.FileType.NotFound
        except OSError:  # a key may open one folder, and not those above it
            return False

    def folders_above(self, path: str) -> list[str]:
        if "://" in path:  # a web address has no folders to look into
            return []
        return [str(folder) for folder in PurePosixPath(path).parents if folder.name]

    def identity(self, path: str) -> Hashable:
        """fsspec's paths may lack the host, and Azure's the account. Where a query is no setting, it picks the file."""
        is_arrows = self.uri.scheme in ARROW_SCHEMES
        query = self.uri.settings.get("endpoint_override") if is_arrows else self.uri.query
        user = None if is_arrows else self.uri.user
        return (
            self.filesystem.type_name,
            user,
            self.uri.place.partition("/")[0],
            path,
            query,
            self.given.partition("::")[2],
        )

    def shown(self, path: str) -> str:
        return without_secrets(path) if "://" in path else f"{self.uri.scheme}://{path}"

    def status(self, path: str, anew: bool) -> Status:
        info = self._info(path) if anew else self._seen[path]
        return Status(info.size, info.mtime_ns and info.mtime_ns // _NANOSECONDS)

    def open(self, path: str) -> BinaryIO:
        return self.filesystem.open_input_file(path)
