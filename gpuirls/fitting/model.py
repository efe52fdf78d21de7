"""A model, as its public function describes it to `run`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from gpuirls.design.block import Block
from gpuirls.design.checks import Rule
from gpuirls.design.formulas.surv import Surv
from gpuirls.design.layout import Layout
from gpuirls.design.loading.inputs import KeyOptions, Vector
from gpuirls.design.loading.load import GramNeed
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.second_predictor import SecondPredictor
from gpuirls.engine.engine import Engine, Record
from gpuirls.options import Options
from gpuirls.ranks import Comm, Message
from gpuirls.results.values import Refitter


@dataclass(frozen=True)
class Model:
    name: str
    settings: dict[str, Any]  # plain values: they are compared across ranks, and saved with the fit
    solve: Callable[[Engine], Message]  # runs on the last rank alone
    vectors: dict[str, Vector] = field(default_factory=dict)  # to load, beside the common ones
    response: Response = Response.NUMBER
    rules: list[Rule] = field(default_factory=list)  # that `Engine.check_rules` enforces
    context: object = None  # each rank's own, which `Engine.each` passes to its work
    needs_gram: bool = True
    arrange: Callable[[LocalRows, Comm], LocalRows] | None = None  # moves rows before the fit
    standardize: bool = True  # whether the solver's basis shifts and scales the columns
    is_tied: bool = False  # whether it is solved as a `TiedProblem`
    calls_user: bool = False  # with arrays of the device's own kind
    surv: Surv | None = None
    keys: KeyOptions = KeyOptions()
    refitter: Refitter | None = None
    second: SecondPredictor | None = None
    many: bool = False  # see `Input`
    # Is tried before `solve` if the design has a large factor, and takes the `elimination` too. It may give None.
    eliminating: Callable[..., Message] | None = None
    # Is tried before any device is opened, if the rows are one small block on this process's CPU. It may give None.
    direct: Callable[[Block, Layout, Options, Record], Message] | None = None

    def solved_by(self, solve: Callable[[Engine], Message]) -> "Model":
        """The same rows and settings, for other work."""
        return replace(self, solve=solve, direct=None)

    @property
    def gram_need(self) -> GramNeed:
        if not self.needs_gram:
            return GramNeed.NONE
        return GramNeed.UNLESS_ELIMINATED if self.eliminating else GramNeed.WHOLE
