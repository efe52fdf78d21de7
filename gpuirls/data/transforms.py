"""The state of `center`, `scale`, `poly` and the splines, learnt from the rows of every chunk and rank."""

import ast
import contextlib
import copy
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..comm import Comm, add
from ..errors import DataError
from .block import Part
from .expressions import FUNCTIONS, Expression

Total = Callable[[Callable[[np.ndarray], Any]], Any]  # sums a function of the argument over all rows


def _moments(total: Total, center: Any = True, scale: Any = True, ddof: float = 1) -> dict[str, Any]:
    count, summed = total(lambda x: (len(x), x.sum(axis=0)))
    middle = summed / count if center is True else None if center is False else np.array(center)
    if scale is True:
        scale = np.sqrt(
            total(lambda x: ((x - (0 if middle is None else middle)) ** 2).sum(axis=0)) / max(count - ddof, 1)
        )
        scale = np.where(scale > 0, scale, 1.0)  # a constant column is then reported as aliased
    return {"center": middle, "scale": None if scale is False else np.array(scale), "ddof": ddof}


def _standardized(total: Total, center: Any = True, rescale: Any = True, ddof: float = 0) -> dict[str, Any]:
    return _moments(total, center, rescale, ddof)


def _polynomial(total: Total, degree: int = 1, raw: bool = False) -> dict[str, Any]:
    """The three-term recurrence of the orthogonal polynomials, one pass for each degree."""
    alpha: list[float] = []
    norms: list[float] = []

    def sums(x: np.ndarray) -> tuple[float, float]:
        before, now = np.zeros_like(x), np.ones_like(x)
        for k, middle in enumerate(alpha):
            before, now = now, (x - middle) * now - (norms[k] / norms[k - 1] if k else 0) * before
        return float(now @ now), float((x * now) @ now)

    for k in range(0 if raw else degree + 1):
        norm, moment = total(sums)
        if not norm > (1e-20 * norms[-1] * (norms[1] / norms[0] if k > 1 else 0) if k else 0):
            raise DataError(f"poly() of degree {degree} needs more than {degree} distinct values.")
        norms.append(norm)
        alpha.append(moment / norm)
    return {"alpha": alpha, "norms2": norms}


_STREAMED: dict[str, Callable[..., dict[str, Any]]] = {
    "center": lambda total: _moments(total, scale=False),
    "scale": _moments,
    "standardize": _standardized,
    "poly": _polynomial,
}


class _Knots(dict[str, Any]):
    """A spline's state. Its knots come last, and stop it before it evaluates its basis on every row."""

    class Found(Exception):
        pass

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(key, value)
        if key == "knots":
            raise self.Found


def _spline(name: str, columns: list[np.ndarray], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    state = _Knots()
    with contextlib.suppress(_Knots.Found):
        FUNCTIONS[name](np.concatenate(columns), *args, **kwargs, _state=state)
    return dict(state)


def learn(expression: Expression, parts: list[Part], comm: Comm, states: dict[str, Any]) -> None:
    """Fills `states` for each stateful call in `expression`, the innermost first."""
    for text, call in expression.calls.items():
        if text not in states:
            states[text] = {}
            states[text] = _learn_call(expression, text, call, parts, comm, states)


def _learn_call(
    expression: Expression, text: str, call: ast.Call, parts: list[Part], comm: Comm, states: dict[str, Any]
) -> dict[str, Any]:
    name, spy = call.func.id, copy.copy(call)  # type: ignore[attr-defined]
    spy.func = ast.Name("_gpuirls_spy", ast.Load())

    def capture(data: Any, *args: Any, _state: Any, **kwargs: Any) -> tuple[np.ndarray, Any, Any]:
        values = np.asarray(data, float)
        return values[np.isfinite(values).reshape(len(values), -1).all(axis=1)], args, kwargs

    def calls() -> Iterator[tuple[np.ndarray, Any, Any]]:
        return (expression.run(spy, part.load(), states, _gpuirls_spy=capture) for part in parts)

    def total(function: Callable[[np.ndarray], Any]) -> Any:
        def own() -> Any:
            result = None
            for values, _, _ in calls():
                result = add(result, function(values))
            return result

        return comm.share(own, f"the state of {text}")

    arguments = comm.share(lambda: [found[1:] for found in [next(calls(), None)] if found], f"the state of {text}")
    args, kwargs = arguments[0]
    try:
        if name in _STREAMED:
            inspect.signature(_STREAMED[name]).bind(total, *args, **kwargs)
            return _STREAMED[name](total, *args, **kwargs)
        # Knots are quantiles, so this one column is gathered.
        columns = comm.merge(comm.together(lambda: [values for values, _, _ in calls()], text), add, text)
        return comm.share(lambda: _spline(name, columns, args, kwargs) if comm.leads else None, f"the state of {text}")
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{text} could not be evaluated: {error}") from error
