"""The state of `center`, `scale`, `poly` and the splines, learnt from the rows of every chunk and rank."""

import ast
import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from gpuirls.design import syntax
from gpuirls.design.block import Part
from gpuirls.design.formulas.arithmetic import Operand
from gpuirls.design.formulas.expressions import Expression, State, States
from gpuirls.design.formulas.functions import SPLINES, continued_spline
from gpuirls.errors import DataError
from gpuirls.ranks import Comm, Message, add

HIGHEST_DEGREE = 100  # of a polynomial or a spline; each degree of poly() costs a pass over the rows
MOST_SPLINE_COLUMNS = 2000
_DEGENERATE = 1e-20  # an orthogonal polynomial's squared length, against the last one's times the variance

Total = Callable[[Callable[[np.ndarray], Message]], Message]  # sums a function of the column over all the rows


def _scale_state(
    total: Total, center: bool | ArrayLike = True, scale: bool | ArrayLike = True, ddof: float = 1
) -> State:
    """`center` and `scale` are True to learn them, False to leave them out, or the values themselves."""
    count, summed = total(lambda x: (len(x), x.sum(axis=0)))
    if center is True:
        middle = summed / count
    elif center is False:
        middle = None
    else:
        middle = np.array(center)
    if scale is True:
        squares = total(lambda x: ((x if middle is None else x - middle) ** 2).sum(axis=0))
        deviation = np.sqrt(squares / max(count - ddof, 1))
        scale = np.where(deviation > 0, deviation, 1.0)  # a constant column is then reported as aliased
    return {"center": middle, "scale": None if scale is False else np.array(scale), "ddof": ddof}


def _standardize_state(
    total: Total, center: bool | ArrayLike = True, rescale: bool | ArrayLike = True, ddof: float = 0
) -> State:
    return _scale_state(total, center, rescale, ddof)


def _limit_degree(degree: float) -> None:
    if degree > HIGHEST_DEGREE:
        raise ValueError(f"its degree is {degree:,}, and the highest is {HIGHEST_DEGREE}.")


def _poly_state(total: Total, degree: int = 1, raw: bool = False) -> State:
    """The orthogonal polynomials' three-term recurrence, with one pass for each degree.

    P[k+1] = (x - alpha[k]) P[k] - (norm[k] / norm[k-1]) P[k-1], for norm[k] = sum P[k]^2 and alpha[k] = sum x P[k]^2 / norm[k].
    """
    _limit_degree(degree)
    alpha: list[float] = []
    norms: list[float] = []

    def sums(x: np.ndarray) -> tuple[float, float]:
        before, now = np.zeros_like(x), np.ones_like(x)
        for k, middle in enumerate(alpha):
            before, now = now, (x - middle) * now - (norms[k] / norms[k - 1] if k else 0) * before
        return float(now @ now), float((x * now) @ now)

    for k in range(0 if raw else degree + 1):
        norm, moment = total(sums)
        rounding = _DEGENERATE * norms[-1] * norms[1] / norms[0] if k > 1 else 0.0
        if not rounding < norm < np.inf:
            raise DataError(f"poly() of degree {degree} needs more than {degree} distinct values, of moderate size.")
        norms.append(norm)
        alpha.append(moment / norm)
    return {"alpha": alpha, "norms2": norms}


# These need only sums, so no row leaves its rank.
_FROM_SUMS: dict[str, Callable[..., State]] = {
    "center": lambda total: _scale_state(total, scale=False),
    "scale": _scale_state,
    "standardize": _standardize_state,
    "poly": _poly_state,
}


class _Call(NamedTuple):
    """A stateful function's arguments on one chunk."""

    values: np.ndarray  # the finite ones
    args: tuple[Operand, ...]
    keywords: dict[str, Operand]


def _capture(data: Operand, *args: Operand, _state: State, **keywords: Operand) -> _Call:
    values = np.asarray(data, float)
    return _Call(values[np.isfinite(values).reshape(len(values), -1).all(axis=1)], args, keywords)


class _StopAtKnots(State):
    """A spline's state. formulaic stores its knots last, and is stopped there, before it evaluates every row."""

    class Found(Exception):
        pass

    def __setitem__(self, key: str, value: object) -> None:
        super().__setitem__(key, value)
        if key == "knots":
            raise self.Found


def _limit_spline(name: str, call: _Call) -> None:
    positional = ("df", "knots", "degree") if name == "bs" else ("df", "knots")
    given = dict(zip(positional, call.args, strict=False)) | call.keywords
    _limit_degree(given.get("degree", 0))
    columns = max(given.get("df") or 0, np.size(given.get("knots", 0)))
    if columns > MOST_SPLINE_COLUMNS:
        raise ValueError(f"its df or knots ask for {columns:,} columns, and a spline may have {MOST_SPLINE_COLUMNS:,}.")


def _spline_state(name: str, values: np.ndarray, call: _Call) -> State:
    spline = TRANSFORMS[name] if name == "cc" else continued_spline(name, warn=lambda warning: None)
    state = _StopAtKnots()
    with contextlib.suppress(_StopAtKnots.Found):
        spline(values, *call.args, **call.keywords, _state=state)
    return dict(state)


def width_of_states(states: States) -> int:
    """About how many columns the calls give."""
    return sum(len(state[key]) for state in states.values() for key in ("knots", "alpha") if key in state)


def learn(expression: Expression, parts: list[Part], comm: Comm, states: States) -> None:
    """Fills `states` for each stateful call in `expression`, the innermost first."""
    for key, node in expression.stateful_calls.items():
        if key in states:
            continue
        states[key] = {}
        try:
            states[key] = _learn_call(expression, node, parts, comm, states)
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(f"{syntax.source_of(ast.parse(key))} could not be evaluated: {error}") from error


def _learn_call(expression: Expression, node: ast.Call, parts: list[Part], comm: Comm, states: States) -> State:
    name, what = ast.unparse(node.func), f"the state of {expression.text}"
    captured = copy.copy(node)
    captured.func = ast.Name("_gpuirls_capture", ast.Load())

    def calls() -> Iterator[_Call]:
        return (expression.run(captured, part.load(), states, _gpuirls_capture=_capture) for part in parts)

    def total(function: Callable[[np.ndarray], Message]) -> Message:
        return comm.share(lambda: functools.reduce(add, (function(call.values) for call in calls()), None), what)

    # A rank with no rows learns the other arguments from the others.
    call = comm.share(lambda: [own._replace(values=np.empty(0)) for own in [next(calls(), None)] if own], what)[0]
    if name not in SPLINES:
        inspect.signature(_FROM_SUMS[name]).bind(total, *call.args, **call.keywords)  # for its error message
        return _FROM_SUMS[name](total, *call.args, **call.keywords)
    _limit_spline(name, call)
    # Knots are quantiles, so this one column is gathered.
    columns = comm.merge(comm.together(lambda: [own.values for own in calls()], what), add, what)
    return comm.share(lambda: _spline_state(name, np.concatenate(columns), call) if comm.leads else None, what)
