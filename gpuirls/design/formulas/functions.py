"""The functions that a formula may call."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from formulaic.transforms import TRANSFORMS

from gpuirls.design.formulas.arithmetic import Operand
from gpuirls.design.syntax import AS_FACTOR
from gpuirls.errors import DataError, Warn

SPLINES = ("bs", "cr", "cs", "cc")
STATEFUL = ("center", "scale", "standardize", "poly", *SPLINES)  # they learn something from all the rows
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")
_ELEMENTARY = ("I", "log", "log2", "log10", "exp", "exp2")


@dataclass(frozen=True)
class Labels:
    """What `C(...)` returns."""

    values: Operand
    contrasts: Operand = None  # whatever formulaic takes
    levels: Operand = None


def _categorical(values: Operand, contrasts: Operand = None, *, levels: Operand = None) -> Labels:
    return Labels(values, contrasts, levels)


def _factor(values: Operand, levels: Operand = None) -> Labels:
    return Labels(values, levels=levels)


def _cbind(*columns: Operand) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*(np.asarray(column, float) for column in columns)))


def _poly(values: Operand, *args: Operand, **keywords: Operand) -> Operand:
    """Raw powers of integers would wrap."""
    return TRANSFORMS["poly"](np.asarray(values, float), *args, **keywords)


def _left_censored(time: Operand, event: Operand) -> np.ndarray:
    """The lower bound for `Surv(time, event, type="left")`."""
    if not np.isin(event, (0, 1)).all():
        raise DataError("In Surv(type='left'), an event is 1 (observed) or 0 (censored).")
    return np.where(event, time, -np.inf)


def _open_ended(bound: Operand, other: Operand, infinity: float) -> np.ndarray:
    """In `Surv(lower, upper, type="interval2")`, one missing bound is an open end. Two are a gap."""
    return np.where(np.isnan(bound) & ~np.isnan(other), infinity, bound)


FUNCTIONS: dict[str, Operand] = {
    **{name: TRANSFORMS[name] for name in (*_ELEMENTARY, *STATEFUL, *_CONTRASTS)},
    "np": np,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "offset": TRANSFORMS["I"],
    "poly": _poly,
    "C": _categorical,
    AS_FACTOR: _factor,
    "_left_censored": _left_censored,
    "_open_ended": _open_ended,
}

# These give way to a function of the same name in the caller's scope.
R_FUNCTIONS: dict[str, Callable[..., Operand]] = {"factor": _factor, "cbind": _cbind}

_ACROSS_ROWS = {"matmul", "vecdot", "matvec", "vecmat"}
_ELEMENTWISE = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)} - _ACROSS_ROWS
# A loaded fit may use these attributes, and no others.
KNOWN_ATTRIBUTES = {
    "np": _ELEMENTWISE | {"where", "clip", "round", "digitize", "isin", "pi", "e", "inf", "nan"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}

_BS_EXTRAPOLATION_POSITION = 6  # among the arguments after the column


def continued_spline(name: str, warn: Warn) -> Callable[..., Operand]:
    """A spline that goes on past its boundary knots, as R's do, and says so. `extrapolation=` overrides that."""

    def spline(values: Operand, *args: Operand, _state: dict[str, Operand], **keywords: Operand) -> Operand:
        if "extrapolation" not in keywords and len(args) <= _BS_EXTRAPOLATION_POSITION:
            keywords["extrapolation"] = "extend"
            low, high = _state.get("lower_bound", -np.inf), _state.get("upper_bound", np.inf)
            if np.any((values < low) | (values > high)):
                warn(
                    UserWarning(
                        f"Some values lie outside the range of a spline, {name}(), from {low:.6g} to {high:.6g}. Its "
                        "last pieces are continued there, which can be far from the truth."
                    )
                )
        return FUNCTIONS[name](values, *args, _state=_state, **keywords)

    return spline
