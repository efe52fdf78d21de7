"""What every model does: agree on the options, load the rows, open the devices, solve and report."""

import contextlib
import hashlib
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import progress, resources
from ..backends import Node, open_backend
from ..backends.basis import Basis
from ..comm import Comm, connect
from ..data.block import Dataset
from ..data.checks import Rule
from ..data.inputs import Input
from ..errors import DataError, caller, warn
from ..options import Options
from ..results.fit import Fit
from ..solvers.engine import Engine, Local, Record, Stage


@dataclass(frozen=True)
class Model:
    name: str
    settings: dict[str, Any]  # plain values: they are compared across ranks, and saved with the fit
    solve: Callable[[Engine], Fit]
    vectors: dict[str, tuple[str, Any]] = field(default_factory=dict)  # a block's field -> (option, column or array)
    response: str = "number"  # "binary" and "classes" also take text, a "bound" may be infinite, and "none" is absent
    rules: list[Rule] = field(default_factory=list)
    context: Any = None
    squares: float = 1.0  # how many times a Gram's memory it needs; 0 if it can do without
    arrange: Callable[[Dataset, Comm], Dataset] | None = None  # moves rows before the fit
    standardize: bool = True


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
            raise DataError(f"The ranks disagree on {name}: it is {values[0]} on rank 0 and {values[1]} on rank {rank}.")


def run(describe: Callable[[], Model], x: Any, y: Any, given: Any) -> Fit:
    """`describe` checks the model's own options. It runs here, so that an error on one rank reaches all."""
    record, frame = Record(), caller()
    scope = ChainMap(frame.f_locals, frame.f_globals)  # a formula may mention the caller's variables

    def check() -> tuple[Model, Options, Input]:
        model, options = describe(), Options.parse(given)
        return model, options, Input.of(x, y, given, options, model.vectors, model.response)

    with connected(given) as comm, resources.serial_blas:
        model, options, source = comm.together(check, "the options to be checked")
        identity = {"the model": model.name, **model.settings, **source.identity()}
        if comm.size > 1:
            shared = {name: getattr(options, name) for name in ("tol", "max_iter", "reduce", "checkpoint", "reading")}
            start = None if options.start is None else options.start.tolist()
            agree(comm, identity | shared | {"start": start, "device": options.device.partition(":")[0]})
        node = Node.of(comm)
        data = source.load(options, comm, node.memory, scope, model.squares, record.warnings.append)
        rows = comm.share(lambda: data.rows, "the number of rows")
        if not rows:
            raise DataError("There are no rows to fit" + (": all are incomplete." if data.dropped else "."))
        layout = data.layout
        if model.arrange:
            data = model.arrange(data, comm)
            rows = comm.share(lambda: data.rows, "the number of rows")
        basis = Basis.fitted(data, comm) if model.standardize else Basis.centred_at(data.layout)
        backend, topology = open_backend(data, basis, options, comm, node)
        engine = Engine(Local(comm, data, {1: backend}, model.context, model.rules), basis, options, rows, record)
        record.warnings = comm.share(lambda: record.warnings, "the readers' warnings")
        fit, record = engine.lead(lambda engine: _solve(model, engine, identity))
    if data.dropped:
        count = f"{data.dropped:,} incomplete row{'s were' if data.dropped > 1 else ' was'}"
        warn(UserWarning(f"{count} left out. Use missing='raise' to refuse such rows."))
    for warning in record.warnings:
        warn(warning)
    # A transform turns the intercept into a column like any other, but new rows still have the user's layout.
    own = layout if fit._inner.layout and fit._inner.layout.names == layout.names else fit._inner.layout
    inner = replace(fit._inner, layout=own, design=data.design, vectors=source.columns(), source=source)
    return replace(
        fit, model=model.name, settings=model.settings, formula=source.formula, n_dropped=data.dropped,
        device=backend.name, topology=topology, history=tuple(record.history), _inner=inner,
    )  # fmt: skip


def _solve(model: Model, engine: Engine, identity: dict[str, Any]) -> tuple[Fit, Record]:
    record = engine.record
    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        style = "{desc}: pass {n} [{elapsed}{postfix}]"
        bar = stack.enter_context(progress.bar(engine.options.progress, "Fitting", bar_format=style))

        def show(stage: Stage, _: Any) -> None:
            bar.set_postfix_str(stage.name + (f", objective {stage.objective:.10g}" if stage.objective else ""), False)
            bar.update()

        engine.log("load")
        record.observers.append(show)
        if engine.options.checkpoint:
            from .checkpoint import checkpointing

            stack.enter_context(checkpointing(engine, identity))
        fit = model.solve(engine)
    engine.log("report")
    record.observers.clear()
    return fit, record
