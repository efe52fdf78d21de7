"""Files of any format, as one source. Ranks share them out."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpuirls.errors import Warn
from gpuirls.options import Reading
from gpuirls.sources.arrow_files import IpcFile, ParquetFile
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column
from gpuirls.sources.discovery import DataFile
from gpuirls.sources.folders import PACKAGE_SUFFIXES, PARQUET_MAGIC, PARQUET_SUFFIXES
from gpuirls.sources.frames import open_frame
from gpuirls.sources.gaps import with_gaps
from gpuirls.sources.labels import relabelled
from gpuirls.sources.packages import PackageFile, is_package_file
from gpuirls.sources.source import Source, Wanted, ignore_progress, require_columns
from gpuirls.sources.spellings import Spellings
from gpuirls.sources.stamps import Stamps
from gpuirls.sources.storage import Location
from gpuirls.sources.text.cells import TRUTHS, Kind
from gpuirls.sources.text.reader import TextFile
from gpuirls.sources.waves import Waves
from gpuirls.sources.workbooks import Sheet, is_workbook

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"-?\d{1,18}", re.ASCII)
_FILES_FOR_EACH_RANK = 4  # with so many, dealing out whole files balances the ranks well enough


def _scaled(advance: Callable[[float], None], share: float) -> Callable[[float], None]:
    return lambda part: advance(part * share)


def _numpy_array(location: Location) -> np.ndarray:
    if not location.storage.is_remote:
        return np.load(location.path, mmap_mode="r", allow_pickle=False)
    with location.open() as file:
        return np.load(file, allow_pickle=False)


class Files:
    def __init__(self, files: list[DataFile], reading: Reading, hints: Sequence[str], warn: Warn) -> None:
        """`hints` are names that a text file's header is likely to hold."""
        self.files = files
        self._reading, self._hints, self._warn = reading, hints, warn
        self._kinds: dict[str, Kind] = {}  # of text files' columns: in each reading, the first file settles them
        self._first = self._open(self.files[0].location)
        self._sources = {0: self._first}
        self.names = self._first.names + [key for key in self.files[0].partition if key not in self._first.names]

    @property
    def are_text(self) -> bool:
        return isinstance(self._first, TextFile)

    def stamps(self, anew: bool) -> Stamps:
        stamps: Stamps = {}
        for place, (file, _) in enumerate(self.files):
            name = f"{file} (file {place + 1})" if str(file) in stamps else str(file)  # a name shows no host or query
            stamps[name] = file.storage.status(file.path, anew)
        return stamps | {"the list of files": tuple(stamps)}

    def way_of_reading(self, name: str, wanted: Wanted) -> Hashable:
        """See `TextFile.way_of_reading`. Other formats, and other fits of these, give a column in the same form."""
        if name not in self._first.names:
            return name in wanted.texts
        return self._first.way_of_reading(name, wanted) if isinstance(self._first, TextFile) else None

    def _source(self, index: int) -> Source:
        """Those with value labels are read twice, and may have been downloaded, so they stay open."""
        if index in self._sources:
            return self._sources[index]
        source = self._open(self.files[index].location)
        return self._sources.setdefault(index, source) if isinstance(source, PackageFile) else source

    def _open(self, location: Location) -> Source:
        with location.reading():
            magic = location.magic
            if magic.startswith(PARQUET_MAGIC) or location.suffix in PARQUET_SUFFIXES:
                return ParquetFile(location)
            if magic == b"ARROW1" or magic.startswith(b"\xff\xff\xff\xff"):
                return IpcFile(location, stream=magic != b"ARROW1")
            if magic == b"\x93NUMPY":
                return open_frame(_numpy_array(location), f" of {location}")
            if is_package_file(location):
                return PackageFile(location, self._reading.encoding)
            if is_workbook(location, magic):
                return Sheet(location, self._reading, self._hints, self._kinds, self._warn)
            return TextFile(location, self._reading, self._hints, self._kinds, self._warn)

    def _partition_column(self, key: str, word: str, rows: int, wanted: Wanted) -> Column:
        if word == _MISSING_PARTITION:
            return np.full(rows, np.nan)
        words = {file.partition.get(key, "") for file in self.files} - {_MISSING_PARTITION}
        is_text = key in self._reading.text_columns or key in wanted.texts
        if not is_text and all(own.lower() in TRUTHS for own in words):
            return np.full(rows, TRUTHS[word.lower()])
        if is_text or not all(map(_INTEGER.fullmatch, words)):
            return relabelled(np.zeros(rows, np.int32), [word])
        wanted.spellings.note(key, [word], [int(word)])
        return np.full(rows, int(word))

    def _waves(self, wanted: Wanted) -> dict[str, Waves]:
        """Of the columns that have value labels in some file. Every rank reads them through, to see which codes occur."""
        labels = [
            getattr(self._source(index), "labels", {}) if file.location.suffix in PACKAGE_SUFFIXES else {}
            for index, file in enumerate(self.files)
        ]
        labelled = [name for name in wanted.columns if any(name in own for own in labels)]
        waves = {name: Waves(name, [own.get(name, {}) for own in labels], name in wanted.texts) for name in labelled}
        whole = replace(wanted, columns=labelled, rank=0, size=1, advance=ignore_progress, spellings=Spellings())
        for index, chunk in self._chunks_by_file(whole) if waves else ():
            for name, own in waves.items():
                own.see(index, with_gaps(chunk.columns[name], self._reading, {}))
            if all(own.is_number for own in waves.values()):
                break
        return waves

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        self._kinds.clear()
        waves = self._waves(wanted)
        codebooks = {name: own.codebook(f" of {self.files[0].location}") for name, own in waves.items()}
        for index, chunk in self._chunks_by_file(wanted):
            coded = {name: own.in_common_codes(index, chunk.columns[name]) for name, own in waves.items()}
            yield replace(chunk, columns=chunk.columns | coded, codebooks=codebooks)

    def _chunks_by_file(self, wanted: Wanted) -> Iterator[tuple[int, Chunk]]:
        sizes = np.array([file.location.size + 1 for file in self.files])
        deal_whole = len(self.files) >= _FILES_FOR_EACH_RANK * wanted.size
        # A whole file goes to the rank in whose share of all the bytes its middle lies.
        owners = ((np.cumsum(sizes) - sizes / 2) * wanted.size // sizes.sum()).tolist()
        for index, (location, partition) in enumerate(self.files):
            if deal_whole and owners[index] != wanted.rank:
                continue
            source = self._source(index)
            inside = [name for name in wanted.columns if name in source.names or name not in partition]
            require_columns(source.names, inside, f" in {location}")
            share = sizes[index] / sizes.sum()
            if deal_whole:
                own = replace(wanted, rank=0, size=1, advance=_scaled(wanted.advance, share * wanted.size))
            else:  # the first share of each file goes to another rank, as a small file may have only that one
                own = replace(wanted, rank=(wanted.rank + index) % wanted.size, advance=_scaled(wanted.advance, share))
            with location.reading():
                for chunk in source.chunks(replace(own, columns=inside)):
                    keys = (key for key in wanted.columns if key not in inside)
                    named = {key: self._partition_column(key, partition[key], chunk.rows, wanted) for key in keys}
                    yield index, replace(chunk, columns=chunk.columns | named)
