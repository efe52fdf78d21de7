"""A Delta table, as a source. Its log says which files are live, and `deltalake` reads that."""

from collections.abc import Iterator
from urllib.parse import unquote

import pyarrow as pa

from gpuirls.errors import optional_library
from gpuirls.options import TableLike
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.paths import Uri, without_secrets
from gpuirls.sources.source import Wanted
from gpuirls.sources.storage import Location, errors_reported
from gpuirls.sources.streams import Batches, Stream, scanned


def _s3_settings(uri: Uri) -> dict[str, str]:
    """What Arrow takes from an S3 URI, in deltalake's words."""
    scheme, endpoint = uri.settings.get("scheme", "https"), uri.settings.get("endpoint_override")
    settings = {
        "AWS_ACCESS_KEY_ID": uri.user and unquote(uri.user),
        "AWS_SECRET_ACCESS_KEY": uri.password and unquote(uri.password),
        "AWS_REGION": uri.settings.get("region"),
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
                return cls(deltalake.DeltaTable(f"s3://{folder.path}", storage_options=_s3_settings(uri)), given)
            return cls(deltalake.DeltaTable(given if uri else folder.path), given)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        with errors_reported(f"The Delta table {self._name}", self._given):
            yield from Stream(self.names, self._batches, f" of {self._name}").chunks(wanted)

    def _batches(self, columns: list[str], wanted: Wanted) -> Batches:
        from deltalake.exceptions import DeltaProtocolError
        from pyarrow.dataset import FileSystemDataset

        try:
            whole = self._table.to_pyarrow_dataset()
        except DeltaProtocolError:
            # Deletion vectors and renamed columns need deltalake's own engine, whose rows come in no fixed order.
            return [] if wanted.rank else pa.RecordBatchReader.from_stream(self._table.scan(columns=columns))
        own = sorted(whole.get_fragments(), key=lambda file: file.path)[wanted.rank :: wanted.size]
        return scanned(FileSystemDataset(own, whole.schema, whole.format, whole.filesystem), columns, wanted.chunk_rows)
