"""A Dask collection's partitions in one process: those that a worker holds, or all of them, computed in turn."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from gpuirls.options import TableLike
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.frames import open_frame
from gpuirls.sources.source import Wanted, ignore_progress


@dataclass(frozen=True)
class Partitions:
    """A source whose frames are not joined, as that would copy them."""

    names: list[str]
    frames: Callable[[Sequence[str]], Iterable[tuple[int, TableLike]]]  # each one's number, and at least these columns

    @classmethod
    def computed(cls, frame: TableLike) -> "Partitions":
        """Of a Dask frame, where no cluster is running."""
        keys = {str(key): key for key in frame.columns}

        def frames(columns: Sequence[str]) -> Iterator[tuple[int, TableLike]]:
            selected = frame[[keys[name] for name in columns] or list(frame.columns[:1])]
            return enumerate(partition.compute() for partition in selected.to_delayed())

        return cls([str(key) for key in frame.columns], frames)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for number, frame in self.frames(wanted.columns):
            yield from open_frame(frame, f" of partition {number}").chunks(replace(wanted, advance=ignore_progress))
        wanted.advance(1.0)
