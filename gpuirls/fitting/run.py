"""What every model does: agree on the options, load the rows, open the devices, solve and report."""

import contextlib
import functools
import hashlib
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gpuirls import resources
from gpuirls.backends import Node
from gpuirls.comm import connect
from gpuirls.design.inputs import Input
from gpuirls.design.loading import load
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.observations import Observations, observe
from gpuirls.engine.engine import Record
from gpuirls.errors import DataError, caller, warn_once
from gpuirls.fitting.model import Model
from gpuirls.fitting.solving import Checkpointing, Setting, require_rows, solve
from gpuirls.options import Common, Options, PerRow, TableLike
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


def run(describe: Callable[[], Model], x: TableLike, y: PerRow, given: Common) -> Fit:
    """`execute`, for a model whose result is a fit. That then learns where it came from."""
    done = execute(describe, x, y, given)
    fit, data, source = done.result, done.data, done.source
    # A transform turns the intercept into a column like any other, but new rows still have the user's layout.
    layout = data.layout if fit._inner.layout and fit._inner.layout.names == data.layout.names else fit._inner.layout
    inner = replace(
        fit._inner,
        layout=layout,
        design=data.design,
        vectors=source.texts(),
        source=replace(source, stamps=data.stamps, chunk_rows=data.chunk_rows),
        observations=done.observations,
        dependence=done.record.dependence,
    )
    return replace(
        fit._with_loglikelihood_shifted(done.loglikelihood_shift),
        model=done.model.name,
        settings=done.model.settings,
        formula=source.formula,
        n_dropped=data.dropped.rows,
        device=done.device,
        topology=done.topology,
        history=tuple(done.record.history),
        _inner=inner,
    )


def execute(describe: Callable[[], Model], x: TableLike, y: PerRow, given: Common) -> Executed:
    """`describe` checks the model's own options. It runs here, so that an error on one rank reaches all."""
    record, frame = Record(), caller()
    scope = ChainMap(frame.f_locals, frame.f_globals)  # a formula may mention the caller's variables

    def check() -> tuple[Model, Options, Input]:
        model, options = describe(), Options.parse(given)
        return model, options, Input.of((x, y), given, options, model.vectors, model.response, model.surv, model.keys)

    with connected(given) as comm, resources.serial_blas:
        model, options, source = comm.together(check, "the options to be checked")
        identity = {"the model": model.name, **model.settings, **source.identity()}
        if comm.size > 1:
            agree(comm, identity | _shared_options(options))

        node = Node.of(comm)
        data = load(source, options, comm, node.memory, scope, model.gram_need, record.warnings.append)
        record.warnings = comm.share(lambda: record.warnings, "the readers' warnings")
        rows = require_rows(data, comm)
        observations, shift = _observe(model, data, comm)
        checkpointing = _checkpointing(identity, data, comm) if options.checkpoint else None
        as_given = replace(data, parts=[])
        solved = solve(model, data, rows, Setting(comm, node, options, checkpointing), record)

    say, (result, record, device, topology) = warn_once(), solved
    for warning in [data.dropped.warning(), *record.warnings] if data.dropped.rows else record.warnings:
        say(warning)
    return Executed(result, model, source, as_given, device, topology, record, observations, shift)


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


def _observe(model: Model, data: LocalRows, comm: Comm) -> tuple[Observations | None, float]:
    if model.name not in _MODELS_WITH_LIKELIHOOD_TESTS:
        return None, 0.0
    return observe(data, comm, model.vectors["extra"].option if model.response == Response.BOUND else None)


def _checkpointing(identity: dict[str, Any], data: LocalRows, comm: Comm) -> Checkpointing:
    # These spare other fits the import of the archive's libraries.
    from gpuirls.design.fingerprint import fingerprint
    from gpuirls.engine.checkpoint import checkpointing

    return functools.partial(checkpointing, identity=identity, fingerprint=fingerprint(data, comm))
