"""Data that is loaded once, for many fits."""

from typing import Any, Self, cast

from gpuirls.backends import Node
from gpuirls.comm import connect
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.dataset.resident import Holding, Resident, own_handle
from gpuirls.design.loading.load import memory_limit_of
from gpuirls.design.loading.matrices import column_names, numbered_names
from gpuirls.design.store import Store
from gpuirls.errors import DataError, listing
from gpuirls.options import COMMON_NAMES, PLACEMENT_NAMES, Common, Options, Reading, TableLike
from gpuirls.resources import format_bytes
from gpuirls.sources import discovery
from gpuirls.sources.lazy import is_dask, is_lazy
from gpuirls.sources.paths import as_paths
from gpuirls.workers import has_cluster

_OPTIONS = (*PLACEMENT_NAMES, *Reading.__annotations__)


class Dataset(Resident):
    """Data for many fits. Each column is read, checked and coded when it is first used, and then stays where it is.

    It goes wherever `data` or `X` goes. What exceeds a quarter of `memory_limit` is kept in a scratch file, and a GPU that
    runs short lets go of the columns that a fit does not use. It holds copies, so a change to your table does not reach
    the columns that it has read. It refuses to add new columns to those if they no longer match.

    Parameters
    ----------
    data : table, matrix, path or list of paths
        Anything that a model takes as `data` or as `X`.
    **options
        `device`, `comm`, `reduce`, `timeout`, `progress` and `memory_limit`, which become the defaults of its fits, and
        the options that say how to read a text file, such as `delimiter`. With `comm`, every rank must make the call.

    Attributes
    ----------
    columns : tuple of str
        Those that it holds so far.
    nbytes : dict
        This rank's bytes in "memory", on "disk" and on each GPU, such as "cuda:0". They include coded and derived columns.

    Examples
    --------
    >>> import gpuirls
    >>> table = {"dose": [1, 2, 3, 4, 5, 6], "age": [30, 41, 38, 52, 47, 60], "count": [2, 3, 6, 7, 12, 19]}
    >>> with gpuirls.Dataset(table) as data:
    ...     fits = [gpuirls.glm(formula, data, family="poisson") for formula in ("count ~ 1", "count ~ dose")]
    ...     data.columns
    ('count', 'dose')
    """

    def __init__(self, data: TableLike, **options: Any) -> None:
        def check() -> Options:
            for name in (name for name in options if name in COMMON_NAMES and name not in _OPTIONS):
                raise DataError(f"{name}= belongs to a fit, and not to its Dataset.")
            if isinstance(data, Resident) or data is None:
                raise DataError(f"A Dataset is made from a table, a matrix or paths, not from {type(data).__name__}.")
            if is_dask(data) and is_lazy(data) and has_cluster():
                raise DataError(
                    "A Dataset would bring a Dask frame's rows here. To keep them on the workers, persist() it."
                )
            if (paths := as_paths(data)) and not discovery.delta_table(matches := discovery.match(paths)):
                discovery.find_files(matches)
            return Options.parse(options)

        comm = connect(options.get("comm"), options.get("reduce"), options.get("timeout"))
        checked = comm.together(check, "the options to be checked")
        limit = memory_limit_of(checked, Node.of(comm).memory)
        handle = as_paths(data) or own_handle(data)
        self._holding = Holding(
            handle, cast(Common, options), checked.reading, comm, limit, DatasetCache(Store.within(limit))
        )

    @property
    def columns(self) -> tuple[str, ...]:
        if not (holding := self._holding):
            return ()
        held = tuple(holding.table.held) if holding.table else ()
        if holding.matrix:
            dense, sparse = holding.matrix
            held += column_names(holding.data) or numbered_names(sparse.columns if sparse else dense.shape[1])
        return tuple(dict.fromkeys(held))

    @property
    def nbytes(self) -> dict[str, int]:
        dataset_cache = self._holding.dataset_cache if self._holding else DatasetCache(Store(0))
        on_gpus = {
            f"cuda:{index}": sum(each.nbytes for each in own.values()) for index, own in dataset_cache.on_gpus.items()
        }
        return {"memory": dataset_cache.memory_bytes, "disk": dataset_cache.disk_bytes, **on_gpus}

    def __repr__(self) -> str:
        if not self._holding:
            return "<gpuirls.Dataset: closed>"
        places = ", ".join(f"{format_bytes(size)} {place}" for place, size in self.nbytes.items() if size)
        return f"<gpuirls.Dataset: {f'{listing(map(repr, self.columns))}; {places}' if places else 'nothing read yet'}>"

    def close(self) -> None:
        """Free all that it holds. Its fits stay whole, but must be given data to predict from.

        Examples
        --------
        >>> import gpuirls
        >>> data = gpuirls.Dataset({"x": [1, 2, 3, 4], "y": [2, 4, 5, 9]})
        >>> fit = gpuirls.glm("y ~ x", data)
        >>> data.close()
        >>> data
        <gpuirls.Dataset: closed>
        """
        holding, self._holding = self._holding, None
        if holding:
            holding.table = holding.matrix = None
            holding.dataset_cache.clear()
            if holding.dataset_cache.on_gpus:
                from gpuirls.backends.cuda.runtime import gpu  # spares fits on the CPU its import

                for index in holding.dataset_cache.on_gpus:
                    gpu(index).empty_pool()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __reduce__(self) -> str:
        raise TypeError("A Dataset stays in its own process. Send the data that it was made from.")
