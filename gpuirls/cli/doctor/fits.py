"""Whole fits on GPUs, against the CPU: with the rows resident, and with some of them streamed."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np

import gpuirls
from gpuirls.agreement import difference
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.cli.doctor import models
from gpuirls.cli.doctor.findings import Check, Stage
from gpuirls.cli.doctor.models import Trial
from gpuirls.options import Common

ROWS_A_PROCESSOR = 5000  # it runs at most 2,048 threads at once, so each of them takes several rows
LARGE_ROWS_A_PROCESSOR = 20_000  # some millions in all, which take many windows to upload
_LARGE_COLUMNS = 20


def _numbers(result: models.Answer) -> list[np.ndarray]:
    if isinstance(result, np.ndarray):
        return [result]
    has_errors = np.isfinite(result.bse).any()
    return [result.params, np.nan_to_num(result.bse)] if has_errors else [result.params]  # one on a bound has none


@contextlib.contextmanager
def _short_of_memory(gpus: Sequence[Gpu], nbytes: int) -> Iterator[None]:
    """The GPUs seem to have only this much between them, of which a fit sets some aside, so that rows must stream."""
    for gpu in gpus:
        gpu.memory_cap = nbytes // len(gpus)
    try:
        yield
    finally:
        for gpu in gpus:
            gpu.memory_cap = None


@dataclass
class Fits:
    processors: int  # of the largest GPU, which sets the size of the data
    _cpu_answers: dict[tuple[str, bool], list[np.ndarray]] = field(default_factory=dict)

    @functools.cached_property
    def _trials(self) -> dict[str, Trial]:
        return models.trials(ROWS_A_PROCESSOR * self.processors)

    @functools.cached_property
    def _large(self) -> tuple[np.ndarray, np.ndarray]:
        """By columns, as a table's rows lie."""
        rng, rows = np.random.default_rng(1), LARGE_ROWS_A_PROCESSOR * self.processors
        x = rng.standard_normal((_LARGE_COLUMNS, rows)).T
        return x, (x[:, 0] + rng.logistic(size=rows) > 0).astype(float)

    def on_one(self, gpu: Gpu) -> Iterator[Check]:
        options = Common(device=f"cuda:{gpu.index}")
        yield from self._of_every_model(Stage.MODELS, [gpu], options)
        name, trial = self._large_trial()
        yield self._check(Stage.TRANSFERS, name, trial, options)
        yield self._check(Stage.TRANSFERS, name, trial, options, streamed_on=[gpu])

        def from_cupy(**options: Unpack[Common]) -> gpuirls.Fit:
            with gpu:
                x, y = map(gpu.put, self._large)
            return gpuirls.glm(x, y, family="binomial", **options)

        yield self._check(Stage.TRANSFERS, name, Trial(from_cupy, 0), options)._replace(name=f"{name}, from CuPy")

    def on_all(self, gpus: Sequence[Gpu], options: Common) -> Iterator[Check]:
        """Every rank gives the same rows."""
        yield from self._of_every_model(Stage.MERGING, gpus, options)
        name, trial = self._large_trial()
        native = self._check(Stage.MERGING, name, trial, options | Common(reduce="native"))
        yield native._replace(name=f"{name}, with reduce='native'")

    def _large_trial(self) -> tuple[str, Trial]:
        x, y = self._large
        return f"logistic, {len(x):,} rows", models.on_rows(functools.partial(gpuirls.glm, x, y, family="binomial"), x)

    def _of_every_model(self, stage: Stage, gpus: Sequence[Gpu], options: Common) -> Iterator[Check]:
        for name, trial in self._trials.items():
            yield self._check(stage, name, trial, options)
            if trial.nbytes:
                yield self._check(Stage.TRANSFERS, name, trial, options, streamed_on=gpus)

    def _check(self, stage: Stage, name: str, trial: Trial, options: Common, streamed_on: Sequence[Gpu] = ()) -> Check:
        def error() -> float:
            key = name, options.get("comm") is not None
            if key not in self._cpu_answers:
                self._cpu_answers[key] = _numbers(trial.run(**options | Common(device="cpu"), progress=False))
            with _short_of_memory(streamed_on, trial.nbytes):
                first, second = (_numbers(trial.run(**options, progress=False)) for _ in range(2))
            if any(one.tobytes() != other.tobytes() for one, other in zip(first, second, strict=True)):
                raise ArithmeticError("two runs gave different bits")
            return float(np.max([difference(*pair) for pair in zip(first, self._cpu_answers[key], strict=True)]))

        return Check(stage, f"{name}, streamed" if streamed_on else name, error, trial.allowed)
