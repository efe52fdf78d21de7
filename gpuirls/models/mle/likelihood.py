"""The user's log-likelihood, evaluated over all the ranks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuirls.arrays import Array, from_any_memory, from_gpu_memory
from gpuirls.backends.protocol import Device
from gpuirls.engine.engine import Engine, Local
from gpuirls.errors import DataError

OfParams: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class UserFunctions:
    """One rank's."""

    loglik: OfParams
    gradient: OfParams | None
    by_rows: bool  # they cover this rank's rows, and not all the data


class Total(NamedTuple):
    value: float
    rows: float  # NaN if the function returns one number


class Neighbours(NamedTuple):
    """The log-likelihood a step below and a step above each parameter, with the others fixed."""

    below: np.ndarray
    above: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    """As the rank that solves sees it."""

    engine: Engine
    has_gradient: bool

    def total(self, params: np.ndarray) -> Total:
        return Total(*self.engine.call(_total, params))

    def neighbours(self, params: np.ndarray, steps: np.ndarray) -> Neighbours:
        return Neighbours(*self.engine.call(_neighbours, params, steps).T)

    def score(self, params: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The user's gradient, or else central differences over `steps`."""
        if self.has_gradient:
            return self.engine.call(_gradient, params)
        steps = (params + steps) - params  # as rounding will leave them
        below, above = self.neighbours(params, steps)
        return (above - below) / (2 * steps)


def _on_device(local: Local, function: OfParams, points: Iterable[np.ndarray]) -> list[np.ndarray]:
    """The function's result at each point, on the host."""

    def evaluate(device: Device, point: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = function(device.put(point.copy()))  # it may write to its argument
        return np.asarray(from_any_memory(result), float)

    return local.backend.alone(lambda device: [evaluate(device, point) for point in points])


def _contributes(local: Local) -> bool:
    """Where every rank has all the data, one answers for them all."""
    return local.context.by_rows or local.comm.leads


def _total(local: Local, params: np.ndarray) -> np.ndarray | None:
    if not _contributes(local):
        return None
    (terms,) = _on_device(local, local.context.loglik, [params])
    return np.array(Total(terms.sum(), len(terms) if terms.ndim else np.nan))


def _neighbours(local: Local, params: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A row of (below, above) for each parameter. Ranks add their rows of data, or fill their share of parameters."""
    functions: UserFunctions = local.context

    def summed(point: Array) -> Array:
        """Before it leaves the device."""
        terms = from_gpu_memory(functions.loglik(point))
        return terms.sum() if hasattr(terms, "sum") else np.sum(terms)

    places = np.arange(len(params))
    share = places if functions.by_rows else places[local.comm.rank :: local.comm.size]
    points = (params + sign * steps[place] * (places == place) for place in share for sign in (-1, 1))
    values = np.zeros((len(params), 2))
    values[share] = np.reshape(_on_device(local, summed, points), (-1, 2))
    return values


def _gradient(local: Local, params: np.ndarray) -> np.ndarray | None:
    """The function may return the total, or a row for each term."""
    if not _contributes(local):
        return None
    (gradient,) = _on_device(local, local.context.gradient, [params])
    if gradient.shape[-1:] != params.shape or gradient.ndim > 2:
        raise DataError(f"gradient must return {len(params)} numbers, not shape {gradient.shape}.")
    return gradient.reshape(-1, len(params)).sum(axis=0)
