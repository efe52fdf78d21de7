"""Values for each row of some data under a fit: predictions, residuals and leverage. They are computed on the CPU."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from gpuirls import resources
from gpuirls.arrays import on_host
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu import Cpu
from gpuirls.backends.dense import lines, predictor
from gpuirls.backends.protocol import Request
from gpuirls.design.block import Block
from gpuirls.design.inputs import OPTION_NAMES, Input, Vector
from gpuirls.design.local_rows import Response
from gpuirls.design.matrices import as_array, as_block, column_names
from gpuirls.design.sparse import Sparse
from gpuirls.errors import DataError, RankWarning, Warn, choice, warn_once
from gpuirls.options import Reading
from gpuirls.results.fit import Fit
from gpuirls.sources.pairing import warn_of_other_orders
from gpuirls.sources.stamps import warn_of_changes
from gpuirls_kernels.code import Code

_OBSERVED = ("y", "weights", "offset")


class Rows:
    """The fit's row functions on one block."""

    def __init__(self, fit: Fit, block: Block) -> None:
        self.fit, self.block = fit, block
        self.cpu = Cpu(Basis.centred_at(fit._inner.layout), resources.threads([resources.cores()]))

    def terms(self, factory: str, *args: str, k: tuple[float, ...] = ()) -> tuple[np.ndarray, ...]:
        return self.cpu.terms(self.block, Request(Code(f"rows.{factory}", args), np.nan_to_num(self.fit.params), k))

    @functools.cached_property
    def eta(self) -> np.ndarray:
        size, params = self.cpu.basis.size, np.nan_to_num(self.fit.params)
        if "classes" not in self.fit.details:
            return predictor(self.cpu, self.block, params[-size:])
        return np.column_stack(
            [np.zeros(self.block.rows), *(predictor(self.cpu, self.block, own) for own in params.reshape(-1, size))]
        )

    def not_estimable(self) -> int:
        if (dependence := self.fit._inner.dependence) is None:
            return 0
        block = replace(self.block, offset=None)
        return int(
            dependence.broken(*(predictor(self.cpu, block, mix) for mix in (dependence.mix, abs(dependence.mix)))).sum()
        )

    def linked(self, eta: np.ndarray) -> np.ndarray:
        link = "logit" if self.fit.model == "rcm" else self.fit.settings.get("link", "identity")
        if eta.ndim == 2:
            return special.softmax(eta, axis=1)
        if self.fit.model == "aft":
            from gpuirls.results.survival import mean

            return mean(self.fit.settings["dist"], self.fit.scale, eta)
        if link == "identity":
            return eta
        request = Request(Code("rows.glm.mean", (link,)), np.zeros(1), columns=False)
        return self.cpu.terms(Block(np.empty((len(eta), 0)), offset=eta), request)[0]

    def family_terms(self, purpose: str) -> tuple[np.ndarray, ...]:
        kernel, shape = self.fit._inner.family or ("gaussian", 0.0)
        return self.terms(f"glm.{purpose}", kernel, self.fit.settings.get("link", "identity"), k=(shape,))

    def quadratic(self, matrix: np.ndarray, root: np.ndarray | None = None) -> np.ndarray:
        """x' M x for each centred row."""
        centred, out = (
            Cpu(Basis.centred_at(self.fit._inner.layout, self.fit._inner.shift), 1),
            np.empty(self.block.rows),
        )
        for rows, piece in lines(centred, self.block):
            own = piece if root is None else piece @ root
            out[rows] = np.einsum("ij,ij->i", own @ matrix, own)
        return np.maximum(out, 0.0)

    def residuals(self, kind: str) -> np.ndarray:
        if kind == "deviance":
            return self.family_terms("residuals")[0]
        if kind == "pearson":
            return np.copysign(*self.family_terms("residuals")[::-1])
        return self.block.y - self.linked(self.eta)

    def leverage(self) -> np.ndarray:
        inverse, factored = self.fit._inner.inverse, self.fit._inner.factored
        if inverse is None or self.fit.model not in ("glm", "wls", "rlm"):
            raise DataError("Leverage is defined for glm, wls and rlm fits that have standard errors.")
        form = (np.eye(factored[0].shape[1]), factored[0]) if factored else (inverse,)
        return self.family_terms("fit")[1] * self.quadratic(*form)


def _input(fit: Fit, data: Any, fields: tuple[str, ...], given: dict[str, Any], y: Any) -> Input:
    inner, given = fit._inner, dict(given)
    reading, explicit = (
        Reading.take(given),
        {field: given.pop(OPTION_NAMES.get(field, field), None) for field in fields},
    )
    for name in (name for name, value in given.items() if value is not None):
        raise TypeError(f"There is no option {name!r} here.")
    if inner.layout is None:
        raise DataError(f"A fit of {fit.model} has no linear predictor, so it has no values by row.")
    if data is None and inner.source is None:
        raise DataError("This fit does not hold its data, as it was loaded or unpickled. Pass the data.")
    values: dict[str, Any] = dict(inner.design.vectors) if inner.design else {}
    if data is None:
        values |= {field: vector.value for field, vector in inner.source.vectors.items()}
    passed = {field: value for field, value in (explicit | {"y": y}).items() if value is not None}
    values |= passed
    for field in (field for field in fields if field in inner.vectors and field not in values):
        raise DataError(f"The fit was given {OPTION_NAMES[field]} as an array, so these rows need it too.")
    vectors = {field: Vector(OPTION_NAMES[field], value) for field, value in values.items() if field in fields}
    response = Response.BINARY if inner.family and inner.family[0] == "binomial" else Response.NUMBER
    if data is not None:
        return Input(fit.formula, data, vectors, response, inner.layout.intercept, "drop", reading)
    replaced = {OPTION_NAMES[field] for field in passed}
    stamps = {name: stamp for name, stamp in inner.source.stamps.items() if name not in replaced}
    return replace(inner.source, vectors=vectors, response=response, stamps=stamps)


def _matrix_blocks(fit: Fit, given: Input, warn: Warn) -> Iterator[tuple[Block | None, np.ndarray]]:
    layout, data = fit._inner.layout, given.data
    names, have = layout.names[layout.intercept :], column_names(data)
    if have and set(names) <= set(have):
        data = data.select(list(names)) if hasattr(data, "select") else data[list(names)]
    elif have and names != tuple(f"x{j + 1}" for j in range(len(names))):
        raise DataError(f"There is no column {next(name for name in names if name not in have)!r}.")
    elif isinstance(data, str) or (isinstance(data, list) and all(isinstance(item, str) for item in data)):
        raise DataError("This fit was made from a matrix, so it predicts from a matrix, not from files.")
    block, stamps = as_block(data, given.vectors, given.response)
    warn_of_changes(given.stamps, stamps, warn)
    width = block.sparse.columns if block.sparse else block.x.shape[1]
    if width != len(names):
        raise DataError(f"X has {width} columns, but the fit has {len(names)}.")
    for rows in block.cuts(1 + block.rows * width * 8 // 2**26):
        piece = block.take(rows).convert(on_host)
        if piece.sparse and layout.columns:
            piece = replace(piece, x=piece.sparse.matrix().toarray(), sparse=None)
        elif not piece.sparse and layout.columns < width:
            import scipy.sparse

            piece = replace(piece, x=piece.x[:, :0], sparse=Sparse.from_scipy(scipy.sparse.csr_array(piece.x)))
        yield piece, np.ones(piece.rows, bool)


def stream(
    fit: Fit, data: Any, compute: Callable[[Rows], np.ndarray], fields: tuple[str, ...], given: dict[str, Any],
    y: Any = None, shape: tuple[int, ...] = (),
) -> Iterator[np.ndarray]:  # fmt: skip
    """`compute` on each chunk, with NaN for incomplete rows. `shape` is that of one row's result."""
    source, warn = _input(fit, data, fields, given, y), warn_once()
    if data is not None or y is not None or any(value is not None for value in given.values()):
        source.warn_of_other_orders(warn)
    if fit._inner.design:
        from gpuirls.design.new_rows import encode_table

        blocks = encode_table(fit._inner.design, source, warn)
    else:
        blocks = _matrix_blocks(fit, source, warn)
    yield np.empty((0, *shape))
    undetermined = 0
    for block, keep in blocks:
        out = np.full((len(keep), *shape), np.nan)
        if block:
            with np.errstate(all="ignore"):
                rows = Rows(fit, block)
                out[keep] = compute(rows)
                undetermined += rows.not_estimable()
        yield out
    if undetermined:
        warn(
            RankWarning(
                f"{undetermined:,} of these rows are not estimable: they break a dependence among the columns that held "
                "in the fitted data. Their values depend on which aliased column was left out."
            )
        )
    elif data is not None and fit._inner.dependence is None and np.isnan(fit.params).any():
        warn(
            RankWarning(
                "This fit has aliased columns, and was saved without what shows whether new rows are estimable."
            )
        )


def predictions(fit: Fit, data: Any, kind: str, offset: Any, options: dict[str, Any]) -> Iterator[np.ndarray]:
    options, shape = options | {"offset": offset}, tuple(np.shape(fit.details.get("classes", 0)))
    if fit.model == "nls":
        return iter([_curve(fit, data, options.get("model"))])
    finish = None
    if choice("kind", kind, ("mean", "link", "quantile", "survival")[: 4 if fit.model == "aft" else 2]) in (
        "quantile",
        "survival",
    ):
        from gpuirls.results.survival import predictor

        finish, shape = predictor(
            fit.settings["dist"], fit.scale, kind, options.pop("q", None), options.pop("time", None)
        )

    def compute(rows: Rows) -> np.ndarray:
        return finish(rows.eta) if finish else rows.eta if kind == "link" else rows.linked(rows.eta)

    return stream(fit, data, compute, ("offset",), options, shape=shape)


def _curve(fit: Fit, x: Any, model: Any, with_y: bool = False) -> np.ndarray:
    model, source = model or fit._inner.curve, fit._inner.source
    if model is None or (x is None and source is None):
        raise DataError("A saved nls fit holds no code and no data. Call predict(x, model=your_function).")
    if x is None:
        warn_of_changes(
            source.stamps,
            as_block(source.data, {"y": source.vectors["y"]} if with_y else {}, source.response)[1],
            warn_once(),
        )
    return np.asarray(
        model(on_host(as_array(source.data if x is None else x, "x")).astype(float), fit.params.copy()), float
    )


def prediction_names(fit: Fit) -> list[str]:
    return [f"prediction[{name}]" for name in fit.details.get("classes", ())] or ["prediction"]


def predict(fit: Fit, data: Any, kind: str, offset: Any, options: dict[str, Any]) -> np.ndarray:
    return np.concatenate(list(predictions(fit, data, kind, offset, options)))


def intervals(fit: Fit, data: Any, alpha: float, offset: Any, options: dict[str, Any]) -> Iterator[np.ndarray]:
    """Columns of mean, lower and upper. The limits are found for eta and then linked, so they stay in range."""
    if "classes" in fit.details or fit.model in ("rcm", "aft"):
        raise DataError("Limits for the mean are given where it depends on one linear predictor alone.")
    factored, critical = fit._inner.factored, fit._critical(alpha)
    form = (factored[2], factored[1]) if factored else (fit._inner.centred_cov(),)

    def compute(rows: Rows) -> np.ndarray:
        margin = critical * np.sqrt(rows.quadratic(*form))
        mean, one, other = (rows.linked(rows.eta + sign * margin) for sign in (0, -1, 1))
        if fit.settings.get("link", "").startswith(("inverse", "sqrt")):  # past eta = 0 the mean is at its limit
            one = np.where(
                (rows.eta > 0) & (rows.eta <= margin), 0.0 if fit.settings["link"] == "sqrt" else np.inf, one
            )
        return np.column_stack([mean, np.minimum(one, other), np.maximum(one, other)])

    return stream(fit, data, compute, ("offset",), options | {"offset": offset}, shape=(3,))


def predict_interval(fit: Fit, data: Any, alpha: float, offset: Any, options: dict[str, Any]) -> Any:
    import pandas as pd

    values = np.concatenate(list(intervals(fit, data, alpha, offset, options)))
    return pd.DataFrame(values, data.index if isinstance(data, pd.DataFrame) else None, ["mean", "lower", "upper"])


def observed_values(
    fit: Fit,
    data: Any,
    y: Any,
    compute: Callable[[Rows], np.ndarray],
    given: dict[str, Any],
    shape: tuple[int, ...] = (),
) -> Iterator[np.ndarray]:
    if fit.model in ("aft", "rcm") or "classes" in fit.details:
        raise DataError("This model has no residuals or leverage: its response is not one observed number.")
    return stream(fit, data, compute, _OBSERVED, given, y, shape)


def residuals(fit: Fit, data: Any, y: Any, kind: str | None, given: dict[str, Any]) -> np.ndarray:
    if fit.model == "nls":
        fitted = _curve(fit, data, given.get("model"), with_y=True)
        warn_of_other_orders({"x": data, "y": y}, warn_once())
        return (
            on_host(as_array(fit._inner.source.vectors["y"].value if data is None else y, "y")).reshape(fitted.shape)
            - fitted
        )
    chosen = choice(
        "kind", kind or ("deviance" if fit.model == "glm" else "response"), ("response", "pearson", "deviance")
    )
    return np.concatenate(list(observed_values(fit, data, y, lambda rows: rows.residuals(chosen), given)))


def leverage(fit: Fit, data: Any, y: Any, given: dict[str, Any]) -> np.ndarray:
    return np.concatenate(list(observed_values(fit, data, y, Rows.leverage, given)))


def robust_weights(fit: Fit, data: Any, y: Any, given: dict[str, Any]) -> np.ndarray:
    if fit.model != "rlm":
        raise DataError(f"Robust weights belong to rlm, and this is a fit of {fit.model}.")
    k = (fit.scale or 1e-13 * np.nansum(np.abs(fit.params)) + 1e-150, *fit.settings["tuning"])

    def compute(rows: Rows) -> np.ndarray:
        weights = rows.terms("robust.fit", fit.settings["norm"], k=k)[1]
        return weights if rows.block.weights is None else weights / rows.block.weights

    return np.concatenate(list(observed_values(fit, data, y, compute, given)))
