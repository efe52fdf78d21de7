"""A model with its rows loaded, on every rank. It can be solved, and so can other models on the same rows."""

import contextlib
import copy
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuirls import progress, resources
from gpuirls.backends import Node
from gpuirls.comm import connect
from gpuirls.design.block import Block
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.dataset.resident import check_against
from gpuirls.design.loading.inputs import Input
from gpuirls.design.loading.load import load
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.observations import Observations, ObservedSums, observe
from gpuirls.engine.engine import Record
from gpuirls.errors import DataError
from gpuirls.fitting.model import Model
from gpuirls.fitting.solving import Checkpointing, Setting, rearranges, require_rows, solve
from gpuirls.options import REFIT_NAMES, Common, Options
from gpuirls.ranks import Comm, Message
from gpuirls.results.fit import Fit

_MODELS_WITH_LIKELIHOOD_TESTS = ("glm", "wls", "aft", "nls")  # `lr_test` must know their observations
_AGREED_OPTIONS = ("tol", "max_iter", "reduce", "checkpoint", "reading")
_QUOTED_LENGTH = 80  # of an option's value, in a message


@dataclass(frozen=True)
class Executed:
    result: Message  # of the model's `solve`
    model: Model
    source: Input
    data: LocalRows  # without its rows, and as it was before the model arranged it
    device: str
    topology: str
    record: Record
    observations: Observations | None
    loglikelihood_shift: float
    given: Common

    def completed(self, fit: Fit) -> Fit:
        """A fit that the model gave, with where it came from."""
        data, source, layout = self.data, self.source, fit._inner.layout
        inner = replace(
            fit._inner,
            # A transform turns the intercept into a column like any other, but new rows still have the user's layout.
            layout=data.layout if layout and layout.names == data.layout.names else layout,
            design=data.design,
            vectors=source.texts(),
            source=replace(source, stamps=data.stamps, chunk_rows=data.chunk_rows),
            observations=self.observations,
            dependence=fit._inner.dependence or self.record.dependence,
            refitter=self.model.refitter,
            options={name: value for name, value in self.given.items() if name in REFIT_NAMES},
        )
        return replace(
            fit._with_loglikelihood_shifted(self.loglikelihood_shift),
            model=self.model.name,
            settings=self.model.settings | fit.settings,
            formula=source.formula,
            n_dropped=data.dropped.rows,
            device=self.device,
            topology=self.topology,
            history=tuple(self.record.history),
            _inner=inner,
        )


@dataclass(frozen=True)
class Job:
    """Every rank must make the same calls of it."""

    model: Model
    source: Input
    data: LocalRows
    rows: int  # of all ranks
    setting: Setting
    record: Record
    given: Common

    @property
    def comm(self) -> Comm:
        return self.setting.comm

    @property
    def options(self) -> Options:
        return self.setting.options

    def run(self, observes: bool = True) -> Executed:
        """It may use up the rows. Unless it `observes`, its fit cannot be compared with others."""
        model, data = self.model, self.data
        observes &= model.name in _MODELS_WITH_LIKELIHOOD_TESTS
        observed = self._observed() if observes and rearranges(model, data) else None
        as_given = replace(data, parts=[], dataset_cache=None)
        with progress.compiling_explained(self.options.progress and self.comm.leads):
            result, record, device, topology = solve(model, data, self.rows, self.setting, self.record)
        observations, shift = observed or (self._observed(record.observed) if observes else (None, 0.0))
        return Executed(result, model, self.source, as_given, device, topology, record, observations, shift, self.given)

    def _observed(self, known: ObservedSums | None = None) -> tuple[Observations, float]:
        censoring = self.model.vectors["extra"].option if self.model.response == Response.BOUND else None
        return observe(self.data, self.comm, censoring, known)

    def variant(self, model: Model | None = None, data: LocalRows | None = None, **options: Any) -> "Job":
        """Another model or other rows, with a record of its own. To run it leaves this job as it was."""
        own, rows = (self.data, self.rows) if data is None else (data, require_rows(data, self.comm))
        own = replace(own, parts=list(own.parts), store=copy.copy(own.store))
        setting = self.setting._replace(options=replace(self.options, **options))
        return replace(self, model=model or self.model, data=own, rows=rows, setting=setting, record=Record())

    @contextlib.contextmanager
    def keeping_rows(self) -> Iterator["Job"]:
        """While this lasts, a GPU keeps the arrays that several variants share, as it does a `Dataset`'s."""
        if self.data.dataset_cache:
            yield self
            return
        dataset_cache = DatasetCache(self.data.store)
        for array in (array for part in self.data.parts if isinstance(part, Block) for array in part.arrays()):
            if isinstance(array, np.ndarray):
                dataset_cache.adopt(array)
        try:
            yield replace(self, data=replace(self.data, dataset_cache=dataset_cache))
        finally:
            dataset_cache.clear()


@contextlib.contextmanager
def loaded(
    check: Callable[[Options], tuple[Model, Input]], given: Common, scope: Mapping[str, object]
) -> Iterator[Job]:
    """`check` runs here, so that an error on one rank reaches all. A formula may mention the variables in `scope`."""
    record = Record()

    def checked() -> tuple[Model, Input, Options]:
        model, source = check(options := Options.parse(given))
        check_against(source.data, given, source.reading)
        return model, source, options

    with connected(given) as comm, resources.serial_blas:
        model, source, options = comm.together(checked, "the options to be checked")
        identity = {"the model": model.name, **model.settings, **source.identity()}
        if comm.size > 1:
            agree(comm, identity | _shared_options(options))

        node = Node.of(comm)
        data = load(source, options, comm, node.memory, scope, model.gram_need, record.warnings.append)
        record.warnings = comm.share(lambda: record.warnings, "the readers' warnings")
        record.warnings[:0] = [data.dropped.warning()] if data.dropped.rows else []
        rows = require_rows(data, comm)
        checkpointing = _checkpointing(identity, data, comm) if options.checkpoint else None
        yield Job(model, source, data, rows, Setting(comm, node, options, checkpointing), record, given)


@contextlib.contextmanager
def connected(given: Common) -> Iterator[Comm]:
    comm = connect(given.get("comm"), given.get("reduce"), given.get("timeout"))
    try:
        yield comm
    except (KeyboardInterrupt, SystemExit):
        comm.give_up()
        raise


def _shared_options(options: Options) -> dict[str, object]:
    """Ranks may name different GPUs, but must all use GPUs or all not."""
    start = None if options.start is None else options.start.tolist()
    own = {name: getattr(options, name) for name in _AGREED_OPTIONS}
    return {**own, "start": start, "device": options.device.partition(":")[0]}


def agree(comm: Comm, own: Mapping[str, object]) -> None:
    """Refuses ranks that were given different options. Only each value's opening and its digest travel."""
    texts = {name: repr(value) for name, value in own.items()}
    digests = {name: (text[:_QUOTED_LENGTH], hashlib.sha256(text.encode()).digest()) for name, text in texts.items()}
    first, *others = comm.gather(digests, "the ranks' options")
    for rank, other in enumerate(others, 1):
        for name in (name for name in first | other if first.get(name) != other.get(name)):
            there, here = (side.get(name, ("absent",))[0] for side in (first, other))
            raise DataError(f"The ranks disagree on {name}: it is {there} on rank 0 and {here} on rank {rank}.")


def _checkpointing(identity: dict[str, Any], data: LocalRows, comm: Comm) -> Checkpointing:
    # These spare other fits the import of the archive's libraries.
    from gpuirls.design.fingerprint import fingerprint
    from gpuirls.engine.checkpoint import checkpointing

    return functools.partial(checkpointing, identity=identity, fingerprint=fingerprint(data, comm))
