"""The two ways to have many fits: several responses on the same rows, or groups of rows. Each can give one alone."""

import abc
import functools
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.batch import Members
from gpuirls.backends.cpu.sorting import sorted_by
from gpuirls.design.block import Block, Part, changed
from gpuirls.design.key_terms import intersections, is_one_of_many, one_of_many, split_responses
from gpuirls.design.loading.inputs import Input, Vector
from gpuirls.design.loading.matrices import as_array, column_names
from gpuirls.design.local_rows import Dropped, LocalRows
from gpuirls.errors import DataError, listing
from gpuirls.fitting.job import Job
from gpuirls.models.glm_many.narrowing import UsedColumns
from gpuirls.options import PerRow, TableLike
from gpuirls.results.fit import Fit

T = TypeVar("T")

_MEMBER = "key of the member"


class Division(abc.ABC):
    key_names: tuple[str, ...]
    keys: list[Hashable]
    data: LocalRows  # as a batch sweeps them
    members: Members
    typical_rows: float  # of a member, over all ranks
    # From a member's number and a fit that describes the whole call, one that describes that member. It holds no rows.
    attributor: Callable[[int, Fit], Fit]
    warnings: tuple[Warning, ...] = ()
    used_columns: UsedColumns | None = None  # if each member has few of them

    @abc.abstractmethod
    def rows_of(self, member: int, data: LocalRows) -> LocalRows:
        """This rank's, from `data`."""


class Responses(Division):
    def __init__(self, job: Job) -> None:
        self.data, self.typical_rows, self.key_names, source = job.data, job.rows, ("response",), job.source
        if source.formula is None:
            self.keys = self._agreed_keys(job)
        else:
            self.keys = list(split_responses(source.formula)[0])
        self._gaps = job.comm.share(lambda: self._count_gaps(source), "the responses to be checked")
        self.members = Members(responses=np.arange(len(self.keys)), have_gaps=bool(self._gaps.any()))
        self.attributor = functools.partial(_of_response, self.keys, self._gaps)
        if self._gaps.any():
            gaps = Counter({str(key): int(count) for key, count in zip(self.keys, self._gaps, strict=True) if count})
            text = f"Rows were left out of the fits whose responses they lack (gaps: {Dropped(gaps=gaps).by_column})."
            self.warnings = (UserWarning(text),)

    @staticmethod
    def _agreed_keys(job: Job) -> list[Hashable]:
        """A rank with no rows has no say."""
        names = column_names(job.source.vectors["responses"].value)
        own = [list(names or range(block.responses.shape[1])) for block in job.data.blocks()]
        first, *others = job.comm.share(lambda: own, "the responses' names")
        if any(other != first for other in others):
            raise DataError(f"The ranks' Y differ in their columns. The first has {listing(first)}.")
        return first

    def _count_gaps(self, source: Input) -> np.ndarray:
        counts = np.zeros(len(self.keys), int)
        for block in self.data.blocks():
            responses = on_host(block.responses)
            if not np.isnan(responses.min()):
                continue
            gaps = np.isnan(responses)
            if source.missing == "raise":
                row, member = np.unravel_index(gaps.argmax(), gaps.shape)
                raise DataError(
                    f"Response {self.keys[member]!r} is missing in {block.origin.name(int(row))}. Use missing='drop' to "
                    "leave such a row out of that response's fit."
                )
            counts += gaps.sum(axis=0)
        return counts

    def rows_of(self, member: int, data: LocalRows) -> LocalRows:
        def alone(block: Block) -> Block:
            """A gap gets a frequency of zero, so X stays where it is."""
            y, freq = on_host(block.responses[:, member]).copy(), block.freq
            if self._gaps[member]:
                is_known = ~np.isnan(y)
                y, freq = np.where(is_known, y, 0.0), is_known * (1.0 if freq is None else on_host(freq))
            return replace(block, y=y, freq=freq, responses=None)

        labels = data.labels | {"y": f"Response {self.keys[member]!r}"}
        return replace(data, parts=[changed(part, alone) for part in data.parts], labels=labels)


def _of_response(keys: list[Hashable], gaps: np.ndarray, member: int, fit: Fit) -> Fit:
    inner, source, formula = fit._inner, fit._inner.source, fit.formula
    assert source is not None
    vectors, design = {name: own for name, own in source.vectors.items() if name != "responses"}, inner.design
    if formula is None or design is None:
        vectors["y"] = Vector("y", _column(source.vectors["responses"].value, member))
    else:
        own, formula = one_of_many(member), f"{keys[member]} {split_responses(formula)[1]}"
        design = replace(design, vectors=_as_y(own, design.vectors), meanings=_as_y(own, design.meanings))
    stamps = {name: stamp for name, stamp in source.stamps.items() if name != "Y"}
    source = replace(source, formula=formula, vectors=vectors, many=False, stamps=stamps)
    inner = replace(inner, source=source, design=design, vectors=source.texts())
    return replace(fit, formula=formula, n_dropped=fit.n_dropped + int(gaps[member]), _inner=inner)


def _column(responses: TableLike, member: int) -> PerRow:
    """Of the caller's own Y, as a view where that can be."""
    if hasattr(responses, "iloc") and responses.ndim == 2 and len(responses):
        return responses.iloc[:, member]
    array = as_array(responses, "Y")
    return array[:, member] if array.ndim == 2 and len(array) else array.ravel()


def _as_y(response: str, by_vector: dict[str, T]) -> dict[str, T]:
    """With one of the responses as the only one."""
    shared = {name: value for name, value in by_vector.items() if not is_one_of_many(name)}
    return shared | ({"y": by_vector[response]} if response in by_vector else {})


class Groups(Division):
    def __init__(self, job: Job) -> None:
        from gpuirls.design.keys.codes import sorted_levels  # these spare many responses the import of pandas
        from gpuirls.design.levels import lookalikes

        groups, data = job.source.groups, job.data
        assert groups is not None
        texts = job.source.texts()
        self.key_names = tuple(texts[key] or _name_of(key, job.source) for key in groups.columns)
        places, self.keys = sorted_levels(groups, data.keys)
        labels = zip(self.key_names, groups.columns, strict=True)
        self.warnings = tuple(each for name, key in labels for each in lookalikes(name, data.keys[key], "groups"))

        of_clusters = {term.key for _, term in intersections(data.clusters)}

        def keyed(block: Block) -> Block:
            keys = {name: codes for name, codes in block.keys.items() if name in of_clusters}
            return replace(block, keys=keys | {_MEMBER: places.take(block.keys[groups.key])})

        def by_member(blocks: list[Block]) -> list[Block]:
            return sorted_by(list(map(keyed, blocks)), _MEMBER, len(places), job.setting.node.threads)

        def in_runs() -> list[Part]:
            """A member's rows stay on their rank. Those in memory become one run, and so do those of each part on disk."""
            on_disk = (by_member([part.load()])[0] for part in data.parts if not isinstance(part, Block))
            return [*by_member([part for part in data.parts if isinstance(part, Block)]), *data.store.keep(on_disk)]

        parts = job.comm.together(in_runs, "the groups' rows to be ordered")
        self.data, self.typical_rows = replace(data, parts=parts), job.rows / len(self.keys)
        self.members = Members(groups=np.arange(len(self.keys)), key=_MEMBER)
        self.attributor = _of_group
        self.used_columns = UsedColumns.if_few(self.data, _MEMBER, len(self.keys), job.comm)

    def rows_of(self, member: int, data: LocalRows) -> LocalRows:
        def own(block: Block) -> Block:
            start, stop = np.searchsorted(block.keys[_MEMBER], np.array([member, member + 1], np.int32))
            return block.take(slice(start, stop))

        return replace(data, parts=[block for block in map(own, data.blocks()) if block.rows], dataset_cache=None)


def _of_group(member: int, fit: Fit) -> Fit:
    """The data holds the other groups' rows too."""
    return replace(fit, _inner=replace(fit._inner, source=None))


def _name_of(key: str, source: Input) -> str:
    """Of an array in by=."""
    return next(term.name for term in source.by if key in term.columns) if len(source.by) > 1 else "group"
