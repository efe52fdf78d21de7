"""Tables in memory and in files, as a stream of chunks. Ranks share out the files between them."""

import glob
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ..errors import DataError, listing, suggestion
from ..options import Reading
from .block import Origin
from .chunk import Chunk, from_arrow, from_pandas, relabelled

_SUFFIXES = {".parquet", ".pq", ".arrow", ".feather", ".ipc", ".arrows", ".npy", ".csv", ".tsv", ".txt", ".gz", ".zip"}


@dataclass(frozen=True)
class Wanted:
    """What to read."""

    columns: Sequence[str]
    chunk_bytes: int
    labels: frozenset[str] = frozenset()  # columns that may mix words and numbers
    texts: frozenset[str] = frozenset()  # columns that must be read as text
    rank: int = 0
    size: int = 1
    advance: Callable[[float], None] = lambda share: None  # told the share of the whole that has just been read

    @property
    def chunk_rows(self) -> int:
        return max(256, self.chunk_bytes // (8 * len(self.columns) + 8))

    def ranges(self, rows: int) -> Iterator[slice]:
        """This rank's share of `rows`, in chunks."""
        first, last = (rows * edge // self.size for edge in (self.rank, self.rank + 1))
        for start in range(first, last, self.chunk_rows):
            yield slice(start, min(start + self.chunk_rows, last))
            self.advance(min(self.chunk_rows, last - start) / (last - first))


class Source(Protocol):
    @property
    def names(self) -> list[str]: ...
    def chunks(self, wanted: Wanted) -> Iterator[Chunk]: ...


def require(names: Sequence[str], columns: Sequence[str], place: str = "") -> None:
    for column in columns:
        if column not in names:
            hint = suggestion(column, names) or f" The columns are {listing(names, 20)}."
            raise DataError(f"There is no column {column!r}{place}.{hint}")
        if names.count(column) > 1:
            raise DataError(f"Two columns{place} are named {column!r}.")


class Columns:
    """A table whose columns can be sliced."""

    def __init__(self, names: list[str], rows: int, read: Callable[[str, slice], Any], place: str = "") -> None:
        self.names, self.rows, self.read, self.place = names, rows, read, place

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for rows in wanted.ranges(self.rows):
            columns = {name: self.read(name, rows) for name in wanted.columns}
            yield Chunk(columns, rows.stop - rows.start, Origin(self.place, range(rows.start, rows.stop)))


def as_series(value: Any, name: str) -> pd.Series:
    if isinstance(value, pd.Series):
        return value
    if hasattr(value, "__cuda_array_interface__"):
        value = value.get()
    elif hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if np.ndim(value) == 2 and np.shape(value)[1] == 1:
        value = np.asarray(value)[:, 0]
    if np.ndim(value) != 1:
        raise DataError(f"{name} must have one value for each row, but its shape is {np.shape(value)}.")
    return pd.Series(value, name=name, copy=False)


def _declared(schema: Any) -> set[str]:
    """The columns that were pandas categoricals."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {column["field_name"] for column in columns if column["pandas_type"] == "categorical"}


def _from_batch(batch: Any, names: Sequence[str], declared: set[str]) -> dict[str, Any]:
    return {name: from_arrow(batch.column(name), name, name in declared) for name in names}


def in_memory(data: Any, place: str = "") -> Columns:
    if isinstance(data, pd.DataFrame):
        keys = {str(key): key for key in data.columns}
        names = [str(key) for key in data.columns]
        return Columns(names, len(data), lambda name, rows: from_pandas(data[keys[name]].iloc[rows]), place)
    if isinstance(data, np.ndarray) and (data.dtype.names or data.ndim == 2):
        named = data.dtype.names
        data = {name: data[name] for name in named} if named else {f"x{j + 1}": x for j, x in enumerate(data.T)}
    if isinstance(data, Mapping):
        lengths = {
            str(name): len(column) for name, column in data.items() if np.ndim(column) or hasattr(column, "__len__")
        }
        if len(set(lengths.values())) > 1:
            raise DataError(f"The columns differ in length: {listing(f'{k} has {n}' for k, n in lengths.items())}.")

        def read(name: str, rows: slice) -> Any:
            column = data[name]
            return from_pandas(as_series(column.iloc[rows] if isinstance(column, pd.Series) else column[rows], name))

        return Columns(list(lengths), max(lengths.values(), default=0), read, place)
    if type(data).__module__.startswith("polars"):
        frame = data.collect() if hasattr(data, "collect") else data
        return Columns(
            frame.columns, frame.height, lambda name, rows: from_arrow(frame[name][rows].to_arrow(), name), place
        )
    if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
        import pyarrow as pa

        table = data if isinstance(data, pa.Table) else pa.table(data)
        declared = _declared(table.schema)
        return Columns(
            table.column_names,
            table.num_rows,
            lambda name, rows: from_arrow(table[name][rows], name, name in declared),
            place,
        )
    raise DataError(
        f"data must be a pandas, Polars or Arrow table, a dict of columns, or paths, not {type(data).__name__}."
    )


class _Parquet:
    def __init__(self, path: Path) -> None:
        import pyarrow.parquet as pq

        self.path, self.schema = path, pq.read_schema(path)
        self.names = self.schema.names

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        import pyarrow.parquet as pq

        texts = [name for name in wanted.columns if "string" in str(self.schema.field(name).type)]
        with pq.ParquetFile(self.path, read_dictionary=texts, pre_buffer=False, buffer_size=2**18) as file:
            starts = np.cumsum([0] + [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]).tolist()
            groups = range(wanted.rank, file.num_row_groups, wanted.size)
            # Small row groups are read together, as long as no other rank's lie between them.
            for run in [list(groups)] if wanted.size == 1 and groups else [[group] for group in groups]:
                at = starts[run[0]]
                for batch in file.iter_batches(wanted.chunk_rows, run, list(wanted.columns)):
                    origin = Origin(f" of {self.path}", range(at, at := at + batch.num_rows))
                    yield Chunk(_from_batch(batch, wanted.columns, _declared(self.schema)), batch.num_rows, origin)
                    wanted.advance(batch.num_rows * wanted.size / starts[-1])


class _Ipc:
    def __init__(self, path: Path, stream: bool) -> None:
        self.path, self.stream = path, stream
        with open(path, "rb") as file:
            self.schema = self._open(file).schema
        self.names = self.schema.names

    def _open(self, file: Any, columns: Sequence[str] = ()) -> Any:
        from pyarrow import ipc

        options = ipc.IpcReadOptions(included_fields=[self.names.index(name) for name in columns])
        return (ipc.open_stream if self.stream else ipc.open_file)(file, options=options)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        import pyarrow as pa

        with pa.OSFile(str(self.path)) as file:
            reader, at = self._open(file, wanted.columns), 0
            for batch in reader if self.stream else map(reader.get_batch, range(reader.num_record_batches)):
                for rows in replace(wanted, advance=Wanted.advance).ranges(batch.num_rows):
                    columns = _from_batch(batch[rows], wanted.columns, _declared(self.schema))
                    origin = Origin(f" of {self.path}", range(at + rows.start, at + rows.stop))
                    yield Chunk(columns, rows.stop - rows.start, origin)
                at += batch.num_rows
        wanted.advance(1.0)


def as_paths(data: Any) -> list[str] | None:
    items = data if isinstance(data, list | tuple) and data else [data]
    return [os.fspath(item) for item in items] if all(isinstance(item, str | os.PathLike) for item in items) else None


def expand(pattern: str) -> list[tuple[Path, dict[str, str]]]:
    """Files, each with the columns that its folders name, as in year=2024/."""
    pattern = os.path.expanduser(pattern)
    matches = [Path(pattern)] if os.path.exists(pattern) else sorted(map(Path, glob.glob(pattern, recursive=True)))
    found = []
    for match in matches:
        for file in sorted(match.rglob("*")) if match.is_dir() else [match]:
            inner = file.relative_to(match).parts
            hidden = any(part.startswith(("_", ".")) for part in inner)
            if not inner or (file.is_file() and file.suffix.lower() in _SUFFIXES and not hidden):
                keys = (unquote(part).split("=", 1) for part in file.parts[:-1] if "=" in part)
                found.append((file, dict(keys)))
    if not found:
        folder = Path(pattern).parent
        near = "" if matches or not folder.is_dir() else suggestion(Path(pattern).name, os.listdir(folder))
        raise DataError(f"{pattern} holds no data file." if matches else f"There is no file {pattern}.{near}")
    # A folder of Parquet often has a README.txt or a log beside the data.
    binary = [item for item in found if item[0].suffix.lower() in (".parquet", ".pq", ".arrow", ".feather")]
    return binary if binary and any(match.is_dir() for match in matches) else found


class Files:
    def __init__(self, patterns: list[str], reading: Reading, hints: Sequence[str], warn: Callable[[Warning], None]):
        """`hints` are names that the header is likely to hold."""
        found = [item for pattern in patterns for item in expand(pattern)]
        self.files = list({file.resolve(): (file, keys) for file, keys in found}.values())
        self.reading, self.hints, self.warn = reading, hints, warn
        self.kinds: dict[str, str] = {}  # of text files' columns: the first file settles them for all
        self.first = self._guarded(self.files[0][0], self._open, self.files[0][0])
        self.names = self.first.names + [key for key in self.files[0][1] if key not in self.first.names]

    def _open(self, path: Path) -> Source:
        if not path.is_file():
            raise DataError(f"{path} is not a regular file. Save the stream to a file first.")
        with open(path, "rb") as file:
            magic = file.read(6)
        if magic[:4] == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
            return _Parquet(path)
        if magic == b"ARROW1" or magic[:4] == b"\xff" * 4:
            return _Ipc(path, stream=magic != b"ARROW1")
        if magic == b"\x93NUMPY":
            return in_memory(np.load(path, mmap_mode="r", allow_pickle=False), f" of {path}")
        from .text.reader import TextFile

        return TextFile(path, self.reading, self.hints, self.kinds, self.warn)

    @staticmethod
    def _guarded(path: Path, work: Callable[..., Any], *args: Any) -> Any:
        try:
            return work(*args)
        except (DataError, MemoryError, StopIteration):
            raise
        except Exception as error:  # each reader and decompressor has its own errors for a damaged file
            reason = getattr(error, "strerror", None) or " ".join(str(error).split())
            raise DataError(f"{path} could not be read: {reason}") from error

    def _partition(self, key: str, value: str, rows: int) -> Any:
        values = [keys.get(key, "") for _, keys in self.files if keys.get(key) != "__HIVE_DEFAULT_PARTITION__"]
        if value == "__HIVE_DEFAULT_PARTITION__":
            return np.full(rows, np.nan)
        if all(text.lstrip("-").isdigit() for text in values):
            return np.full(rows, int(value))
        return relabelled(np.zeros(rows, np.int32), [value])

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        sizes = np.array([file.stat().st_size + 1 for file, _ in self.files])
        whole = len(self.files) >= 4 * wanted.size  # enough files to deal them out whole
        owners = ((np.cumsum(sizes) - sizes / 2) * wanted.size // sizes.sum()).tolist()
        for index, (path, keys) in enumerate(self.files):
            if whole and owners[index] != wanted.rank:
                continue
            source = self._guarded(path, self._open, path) if index else self.first
            inside = [name for name in wanted.columns if name in source.names or name not in keys]
            require(source.names, inside, f" in {path}")
            share = sizes[index] / sizes.sum() * (wanted.size if whole else 1)
            own = replace(
                wanted,
                columns=inside,
                rank=0 if whole else (wanted.rank + index) % wanted.size,
                size=1 if whole else wanted.size,
                advance=lambda part, share=share: wanted.advance(part * share),  # type: ignore[misc]
            )
            chunks = source.chunks(own)
            while chunk := self._guarded(path, next, chunks, None):
                extra = {
                    key: self._partition(key, keys[key], chunk.rows) for key in wanted.columns if key not in inside
                }
                yield replace(chunk, columns=chunk.columns | extra)
