"""From loaded rows to a model's result: arrange the rows, open the devices, and run its solver on the last rank."""

import contextlib
import copy
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuirls import progress
from gpuirls.backends import Node, open_backend
from gpuirls.backends.basis import Basis
from gpuirls.backends.choice import Workload, votes_for_gpus
from gpuirls.backends.threads import parallel
from gpuirls.design.block import Block
from gpuirls.design.checks import Rule
from gpuirls.design.keys.elimination import Elimination
from gpuirls.design.local_rows import LocalRows
from gpuirls.engine.engine import Engine, Local, Record, Stage
from gpuirls.errors import DataError
from gpuirls.fitting.model import Model
from gpuirls.options import Options
from gpuirls.ranks import Comm, Message

Checkpointing: TypeAlias = Callable[[Engine, bool], AbstractContextManager[None]]  # the flag is `Model.is_tied`

_MOST_DIRECT_COLUMNS, _MOST_DIRECT_CELLS = 32, 50_000  # beyond these, a real sweep is quicker


class Setting(NamedTuple):
    comm: Comm
    node: Node
    options: Options
    checkpointing: Checkpointing | None


class Solved(NamedTuple):
    result: Message
    record: Record
    device: str
    topology: str


def rearranges(model: Model, data: LocalRows) -> bool:
    """Whether `solve` may change the rows, or use them up."""
    return bool(model.arrange or data.absorbed or (model.eliminating and Elimination.of(data.design)))


def solve(model: Model, data: LocalRows, rows: int, setting: Setting, record: Record) -> Solved:
    """With a large factor eliminated, or in one call, where the model can do that. Otherwise on the whole design.

    `rows` counts those of all ranks.
    """
    comm, options = setting.comm, setting.options
    has_own_start = options.start is not None or options.checkpoint  # which holds all the coefficients
    if model.eliminating and not has_own_start and (elimination := Elimination.of(data.design)):
        eliminating = replace(model, solve=functools.partial(model.eliminating, elimination=elimination))
        solved = _solve_on_devices(eliminating, elimination.arrange(data, comm), rows, setting, copy.deepcopy(record))
        if solved.result is not None:
            return solved
    if model.direct and not has_own_start and (block := _small_block(data, setting)):
        with np.errstate(all="ignore"):
            if result := model.direct(block, data.layout, options, record):
                return Solved(result, record, "cpu", "1 CPU thread")
    if model.arrange:
        data = model.arrange(data, comm)
        rows = require_rows(data, comm)
    return _solve_on_devices(model, data, rows, setting, record)


def _small_block(data: LocalRows, setting: Setting) -> Block | None:
    size, options = len(data.layout.names), setting.options
    is_here = setting.comm.size == 1 and options.device in ("auto", "cpu") and len(data.parts) == 1
    is_small = size <= _MOST_DIRECT_COLUMNS and data.rows * size <= _MOST_DIRECT_CELLS
    if not (is_here and is_small and data.layout.intercept) or options.bounded:
        return None
    if options.device == "auto":
        work = Workload.of(data, Basis.centred_at(data.layout), setting.node.threads)
        if votes_for_gpus(data, work, calls_user=False):
            return None
    block = data.parts[0].load()
    return None if block.is_partly_on_gpu else block


def _solve_on_devices(model: Model, data: LocalRows, rows: int, setting: Setting, record: Record) -> Solved:
    comm, node, options, checkpointing = setting
    if data.absorbed:
        data = _sorted_panel(data, comm, model.rules, node.threads)
    may_centre = model.standardize and (data.predictor_columns is None or data.predictor_columns.allows_centring)
    basis = Basis.fitted(data, comm) if may_centre else Basis.centred_at(data.layout)
    backend, topology = open_backend(data, basis, options, comm, node, model.calls_user)
    engine = Engine(Local(comm, data, backend, model.context, model.rules), basis, options, rows, node.memory, record)
    return Solved(*engine.lead(lambda engine: _lead(model, engine, checkpointing)), backend.name, topology)


def require_rows(data: LocalRows, comm: Comm) -> int:
    if not (rows := comm.share(lambda: data.rows, "the number of rows")):
        raise DataError("There are no rows to fit" + (": all are incomplete." if data.dropped.rows else "."))
    return rows


def _sorted_panel(data: LocalRows, comm: Comm, rules: list[Rule], threads: int) -> LocalRows:
    from gpuirls.design.keys.panel import sorted_panel  # spares other fits its import

    return sorted_panel(data, comm, rules, functools.partial(parallel, threads=threads), threads)


def _lead(model: Model, engine: Engine, checkpointing: Checkpointing | None) -> tuple[Message, Record]:
    record, style = engine.record, "{desc}: pass {n} [{elapsed}{postfix}]"
    with progress.bar(engine.options.progress, "Fitting", bar_format=style) as bar, np.errstate(all="ignore"):

        def show(stage: Stage, beta: np.ndarray | None) -> None:
            objective = f", objective {stage.objective:.10g}" if stage.objective else ""
            bar.set_postfix_str(stage.name + objective, refresh=False)
            bar.update()

        engine.log("load")
        record.observers.append(show)
        with checkpointing(engine, model.is_tied) if checkpointing else contextlib.nullcontext():
            result = model.solve(engine)
    record.observers.clear()  # the record goes to every rank, and these cannot
    engine.log("report")
    return result, record
