"""A Delta table, as a source. Its log says which files are live, and `deltalake` reads that."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast
from urllib.parse import unquote

import pyarrow as pa

from gpuirls.errors import optional_library
from gpuirls.options import TableLike
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.paths import Uri, without_secrets
from gpuirls.sources.source import Wanted
from gpuirls.sources.storage import Location, errors_reported
from gpuirls.sources.streams import Batches, Stream, scanned

if TYPE_CHECKING:
    from gpuirls.sources.remote import Remote

_ELSEWHERE = re.compile(r"^(?:[a-z][a-z0-9+.-]*:)?/", re.IGNORECASE)  # a path that does not start in the table's folder


def _s3_settings(uri: Uri, region: str) -> dict[str, str]:
    """What Arrow takes from an S3 URI, and the bucket's region that it has looked up, in deltalake's words."""
    scheme, endpoint = uri.settings.get("scheme", "https"), uri.settings.get("endpoint_override")
    settings = {
        "AWS_ACCESS_KEY_ID": uri.user and unquote(uri.user),
        "AWS_SECRET_ACCESS_KEY": uri.password and unquote(uri.password),
        "AWS_REGION": region,
        "AWS_ENDPOINT_URL": endpoint and (endpoint if "://" in endpoint else f"{scheme}://{endpoint}"),
        "AWS_ALLOW_HTTP": "true" if scheme == "http" else None,
    }
    return {name: value for name, value in settings.items() if value}


class Delta:
    """Ranks take its files in turn."""

    def __init__(self, table: TableLike, given: str) -> None:
        """`table` is deltalake's, and `given` is the path that the user wrote."""
        self._table, self._given, self._name = table, given, without_secrets(given)
        self.version: int = table.version()
        self.names: list[str] = pa.schema(table.schema().to_arrow()).names

    @classmethod
    def at(cls, folder: Location) -> "Delta":
        deltalake = optional_library("deltalake", "delta", name := f"The Delta table {folder}")
        given, uri = folder.storage.given, Uri.parse(folder.storage.given)
        with errors_reported(name, given):
            if uri and uri.scheme.startswith("s3"):
                settings = _s3_settings(uri, cast("Remote", folder.storage).filesystem.region)
                return cls(deltalake.DeltaTable(f"s3://{folder.path}", storage_options=settings), given)
            if uri and uri.scheme == "gcs":  # deltalake knows only its other name
                return cls(deltalake.DeltaTable(f"gs://{folder.path}"), given)
            return cls(deltalake.DeltaTable(given if uri else folder.path), given)

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return errors_reported(f"The Delta table {self._name}", self._given)

    @functools.cached_property
    def _files(self) -> TableLike:
        """An Arrow dataset, or None where deletion vectors, renamed columns or a clone need deltalake's own engine."""
        from deltalake.exceptions import DeltaProtocolError

        with self._reading():
            try:
                files = self._table.to_pyarrow_dataset()
            except DeltaProtocolError:
                return None
            return None if any(_ELSEWHERE.search(file.path) for file in files.get_fragments()) else files

    @property
    def has_fixed_order(self) -> bool:
        return self._files is not None

    @property
    def has_several_files(self) -> bool:
        with self._reading():
            return len(self._table.file_uris()) > 1

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        with self._reading():
            yield from Stream(self.names, self._batches, f" of {self._name}").chunks(wanted)

    def _batches(self, columns: list[str], wanted: Wanted) -> Batches:
        from pyarrow.dataset import FileSystemDataset

        if (whole := self._files) is None:
            return [] if wanted.rank else pa.RecordBatchReader.from_stream(self._table.scan(columns=columns))
        own = list(whole.get_fragments())  # in the log's order, as in to_pandas()
        if wanted.size > 1:  # a checkpoint that one rank sees and another does not could change that order
            own = sorted(own, key=lambda file: file.path)[wanted.rank :: wanted.size]
        return scanned(FileSystemDataset(own, whole.schema, whole.format, whole.filesystem), columns, wanted.chunk_rows)
