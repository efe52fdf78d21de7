"""What every model does: agree on the options, load the rows, open the devices, solve and report."""

import contextlib
import functools
import hashlib
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuirls import progress, resources
from gpuirls.backends import Node, open_backend
from gpuirls.backends.basis import Basis
from gpuirls.comm import connect
from gpuirls.design.checks import Rule
from gpuirls.design.inputs import Input, Vector
from gpuirls.design.loading import load
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.observations import Observations, observe
from gpuirls.design.surv import Surv
from gpuirls.engine.engine import Engine, Local, Record, Stage
from gpuirls.errors import DataError, caller, warn_once
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit


@dataclass(frozen=True)
class Model:
    name: str
    settings: dict[str, Any]  # plain values: they are compared across ranks, and saved with the fit
    solve: Callable[[Engine], Any]
    vectors: dict[str, Vector] = field(default_factory=dict)
    response: Response = Response.NUMBER
    rules: list[Rule] = field(default_factory=list)
    context: Any = None
    needs_gram: bool = True
    arrange: Callable[[LocalRows, Comm], LocalRows] | None = None  # moves rows before the fit
    standardize: bool = True
    surv: Surv | None = None


@contextlib.contextmanager
def connected(given: Any) -> Iterator[Comm]:
    comm = connect(given.get("comm"), given.get("reduce"), given.get("timeout"))
    try:
        yield comm
    except (KeyboardInterrupt, SystemExit):
        comm.give_up()
        raise


def agree(comm: Comm, own: dict[str, Any]) -> None:
    """Refuses ranks that were given different options."""
    digests = {name: (repr(value)[:80], hashlib.sha256(repr(value).encode()).digest()) for name, value in own.items()}
    first, *others = comm.gather(digests, "the ranks' options")
    for rank, other in enumerate(others, 1):
        for name in (name for name in first | other if first.get(name) != other.get(name)):
            values = [side.get(name, ("absent",))[0] for side in (first, other)]
            raise DataError(
                f"The ranks disagree on {name}: it is {values[0]} on rank 0 and {values[1]} on rank {rank}."
            )


@dataclass(frozen=True)
class Executed:
    result: Any
    model: Model
    source: Input
    data: LocalRows  # as the user gave it, before the model arranged it
    device: str
    topology: str
    record: Record
    observations: Observations | None
    loglikelihood_shift: float


def execute(describe: Callable[[], Model], x: Any, y: Any, given: Any) -> Executed:
    """`describe` checks the model's own options. It runs here, so that an error on one rank reaches all."""
    record, frame = Record(), caller()
    scope = ChainMap(frame.f_locals, frame.f_globals)  # a formula may mention the caller's variables

    def check() -> tuple[Model, Options, Input]:
        model, options = describe(), Options.parse(given)
        return model, options, Input.of((x, y), given, options, model.vectors, model.response, model.surv)

    with connected(given) as comm, resources.serial_blas:
        model, options, source = comm.together(check, "the options to be checked")
        identity = {"the model": model.name, **model.settings, **source.identity()}
        if comm.size > 1:
            shared = {name: getattr(options, name) for name in ("tol", "max_iter", "reduce", "checkpoint", "reading")}
            start = None if options.start is None else options.start.tolist()
            agree(comm, identity | shared | {"start": start, "device": options.device.partition(":")[0]})
        node = Node.of(comm)
        data = load(source, options, comm, node.memory, scope, model.needs_gram, record.warnings.append)
        record.warnings = comm.share(lambda: record.warnings, "the readers' warnings")
        _require_rows(data, comm)
        observations, shift = None, 0.0
        if model.name in ("glm", "wls", "aft", "nls"):
            observations, shift = observe(data, comm, model.vectors["extra"].option if model.name == "aft" else None)
        guard: Any = None
        if options.checkpoint:
            from gpuirls.design.fingerprint import fingerprint
            from gpuirls.engine.checkpoint import checkpointing

            guard = functools.partial(checkpointing, identity=identity, fingerprint=fingerprint(data, comm))
        original, data = replace(data, parts=[]), model.arrange(data, comm) if model.arrange else data
        rows = _require_rows(data, comm)
        basis = Basis.fitted(data, comm) if model.standardize else Basis.centred_at(data.layout)
        backend, topology = open_backend(data, basis, options, comm, node)
        engine = Engine(
            Local(comm, data, backend, model.context, model.rules), basis, options, rows, node.memory, record
        )
        result, record = engine.lead(lambda engine: _solve(model, engine, guard))
    say = warn_once()
    for warning in [data.dropped.warning()] * bool(data.dropped.rows) + record.warnings:
        say(warning)
    return Executed(result, model, source, original, backend.name, topology, record, observations, shift)


def run(describe: Callable[[], Model], x: Any, y: Any, given: Any) -> Fit:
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
    if (shift := done.loglikelihood_shift) and fit.llf is not None:
        fit = replace(fit, llf=fit.llf + shift, aic=fit.aic - 2 * shift, bic=fit.bic - 2 * shift)
    return replace(
        fit, model=done.model.name, settings=done.model.settings, formula=source.formula, n_dropped=data.dropped.rows,
        device=done.device, topology=done.topology, history=tuple(done.record.history), _inner=inner,
    )  # fmt: skip


def _require_rows(data: LocalRows, comm: Comm) -> int:
    if not (rows := comm.share(lambda: data.rows, "the number of rows")):
        raise DataError("There are no rows to fit" + (": all are incomplete." if data.dropped.rows else "."))
    return rows


def _solve(model: Model, engine: Engine, guard: Any) -> tuple[Any, Record]:
    record, style = engine.record, "{desc}: pass {n} [{elapsed}{postfix}]"
    with progress.bar(engine.options.progress, "Fitting", bar_format=style) as bar, np.errstate(all="ignore"):

        def show(stage: Stage, _: Any) -> None:
            bar.set_postfix_str(stage.name + (f", objective {stage.objective:.10g}" if stage.objective else ""), False)
            bar.update()

        engine.log("load")
        record.observers.append(show)
        with guard(engine) if guard else contextlib.nullcontext():
            result = model.solve(engine)
    record.observers.clear()
    engine.log("report")
    return result, record
