"""`doctor --precompile`: the fits whose kernels most users need, so that no later fit waits for the compiler."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import click
import numpy as np

import gpuirls
from gpuirls.cli.doctor.models import trials
from gpuirls.errors import DataError
from gpuirls_kernels import cache

_TRIAL_ROWS = 400
_LARGE_CELLS = 2_000_000  # such a fit starts from a sample, and has kernels that a small one does not
_WIDTHS = (3, 7, 11, 15, 20)  # each but the last has a reader of its own
_FAMILIES: dict[str, dict[str, object]] = {
    "binomial": {},
    "poisson": {},
    "gaussian": {},
    "gamma": {"link": "log"},
    "tweedie": {"power": 1.5},
    "negative_binomial": {},
}


def _large_fit(family: str, width: int, order: str) -> None:
    rng = np.random.default_rng(0)
    x = np.asarray(rng.standard_normal((_LARGE_CELLS // width, width)), order=order)  # type: ignore[call-overload]
    counts = rng.negative_binomial(2, 0.5, len(x))
    y = counts > 1 if family == "binomial" else counts + (family == "gamma")
    gpuirls.glm(x, y, family=family, device="cpu", progress=False, **_FAMILIES[family])  # type: ignore[arg-type]


def _fits() -> Iterator[tuple[str, Callable[[], object]]]:
    for family in _FAMILIES:
        yield f"large {family}", partial(_large_fit, family, _WIDTHS[-1], "C")
    for width, order in itertools.product(_WIDTHS, "CF"):
        yield f"{width} columns in {order} order", partial(_large_fit, "binomial", width, order)
    for name, trial in trials(_TRIAL_ROWS).items():
        yield name, partial(trial.run, device="cpu", progress=False)


def precompile(prints: bool) -> list[str]:
    """The names of the fits that were run."""
    if cache.folder() is None:
        raise DataError("No cache folder is writable, so nothing compiled would be kept. Point GPUIRLS_CACHE at one.")
    names = []
    for name, fit in _fits():
        with warnings.catch_warnings(action="ignore"):
            fit()
        names.append(name)
        if prints:
            click.echo(f"Compiled: {name}")
    return names
