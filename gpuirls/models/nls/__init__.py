"""Nonlinear least squares: Gauss-Newton steps with Levenberg-Marquardt damping (Chen, section 4.4)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.cpu import histogram_of
from gpuirls.backends.protocol import PREDICTOR, Device, Request, merge_histograms
from gpuirls.design.block import Block
from gpuirls.design.checks import WHOLE_REPEATS, require_rows
from gpuirls.engine.engine import Engine, Local
from gpuirls.engine.median import bracket, select
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, listing
from gpuirls.fitting import exact_fit
from gpuirls.fitting.report import criteria, named_start, plain_fit, refuse
from gpuirls.fitting.run import Model, run
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.scoring import Census
from gpuirls.models.rlm import MAD, Norm, huber_dispersion
from gpuirls.options import Common
from gpuirls.ranks import add
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import from_triangle, merge_triangles, stack_triangle
from gpuirls.solvers.marquardt import Linearization, marquardt
from gpuirls_kernels.code import Code


@dataclass
class Curve:
    """The user's functions."""

    model: Callable[..., Any]
    jac: Callable[..., Any] | None
    flat: bool  # x was a vector, and they expect one
    sizes: list[tuple[Any, Any]] = field(default_factory=list)  # this rank's residuals, while a median is found

    def call(self, function: Callable[..., Any], xp: Any, x: Array, params: Array, *columns: int) -> Array:
        x = x.astype(float)  # a copy, which the function may change
        with np.errstate(all="ignore"):
            values = xp.asarray(function(x[:, 0] if self.flat else x, params.copy()), dtype=float)
        if values.shape not in ((len(x), *columns), (len(x), 1)[: 2 * (not columns)]):
            raise DataError(
                f"{'jac' if columns else 'model'} must return shape {(len(x), *columns)}, not {values.shape}."
            )
        return values.reshape(len(x), *columns) if values.ndim else values

    def jacobian(self, device: Device, x: Array, params: np.ndarray, steps: np.ndarray) -> Array:
        if self.jac:
            return self.call(self.jac, device.xp, x, device.put(params), len(params))
        out = device.xp.empty((len(x), len(params)), order="F")
        for j, step in enumerate(steps):
            at = (
                self.call(self.model, device.xp, x, device.put(params + k * step * np.eye(len(params))[j]))
                for k in (-2, -1, 1, 2)
            )
            far_below, below, above, far_above = at
            out[:, j] = (8 * (above - below) - (far_above - far_below)) / (12 * step)
        return out


def nls(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    *,
    jac: Callable[..., Any] | None = None,
    norm: str | None = None,
    tuning: Any = None,
    scale: str | float = "mad",
    **options: Unpack[Common],
) -> Fit:
    """Fit `model(x, params)` from `start=`, a list or a dict of named values.

    `model` and `jac` are called on chunks of rows, which are CuPy arrays on a GPU. With a robust `norm`, the
    least-squares fit is reweighted as in `rlm`.
    """
    names, start = named_start(options.get("start"))

    def describe() -> Model:
        refuse(options, "nls", "offset", "formula")
        if not callable(model) or start is None or hasattr(x, "tocsr"):
            raise DataError("nls needs a function model(x, params), a dense x, and start=.")
        robust = None if norm is None else Norm.of(norm, tuning, scale)
        if robust and robust.scale == "huber":
            raise DataError("nls takes scale='mad' or a number.")
        settings = robust.settings if robust else {}
        return Model(
            "nls",
            settings,
            lambda e: _fit(e, names, robust),
            rules=[WHOLE_REPEATS],
            context=curve,
            needs_gram=False,
            standardize=False,
        )

    curve = Curve(model, jac, len(getattr(x, "shape", None) or np.shape(x)) == 1)
    fit = run(describe, x, y, {**options, "intercept": False, "start": start})
    return replace(fit, _inner=replace(fit._inner, curve=model))


def _chunks(curve: Curve, device: Device, block: Block, params: np.ndarray) -> Iterator[tuple[Block, Array]]:
    """Pieces small enough for a Jacobian, each with its fitted values. Rows of weight zero are left out."""
    for rows in block.cuts(1 + block.rows * 8 * (len(params) + block.x.shape[1]) // (4 * device.scratch_bytes)):
        piece = block.take(rows)
        if not (kept := piece.observed()).all():
            piece = piece.take(np.flatnonzero(kept))
        if piece.rows:
            yield piece, curve.call(curve.model, device.xp, piece.x, device.put(params)) + 0 * piece.y


def _residual_block(piece: Block, fitted: Array) -> Block:
    return Block(piece.x[:, :0], piece.y, piece.weights, piece.freq, fitted)


def _sums(curve: Curve, device: Device, block: Block, params: np.ndarray, request: Request) -> np.ndarray | None:
    total = None
    for piece, fitted in _chunks(curve, device, block, params):
        total = add(total, device.sums(_residual_block(piece, fitted), request))
    return total


def _refuse_gaps(curve: Curve, device: Device, block: Block, params: np.ndarray) -> None:
    for piece, fitted in _chunks(curve, device, block, params):
        for row in np.flatnonzero(~np.isfinite(values := on_host(fitted)))[:1]:
            word = "NaN" if np.isnan(values[row]) else values[row]
            raise DataError(f"The model returns {word} in {piece.origin.name(row)} at the start, {params.tolist()}.")


def _triangle(
    curve: Curve, device: Device, block: Block, params: np.ndarray, steps: np.ndarray, request: Request
) -> Any:
    """The R of the weighted Jacobian, residuals and fitted values."""
    xp, triangle = device.xp, None
    for piece, fitted in _chunks(curve, device, block, params):
        root = xp.sqrt(device.terms(_residual_block(piece, fitted), request)[1])
        columns = curve.jacobian(device, piece.x, params, steps), (piece.y - fitted)[:, None], fitted[:, None]
        weighted = xp.concatenate(columns, axis=1) * root[:, None]
        if not xp.isfinite(weighted).all():
            row = int(np.argwhere(~np.isfinite(on_host(weighted)))[0, 0])
            raise DataError(
                f"The model's Jacobian is NaN or infinite in {piece.origin.name(row)}, at {params.tolist()}."
            )
        triangle = stack_triangle(xp, triangle, weighted)
    return None if triangle is None else on_host(triangle)


def _sizes(curve: Curve, device: Device, block: Block, params: np.ndarray) -> list[tuple[Any, Any]]:
    return [
        (
            on_host(abs(piece.y - fitted) * (1 if piece.weights is None else piece.weights**0.5)),
            None if piece.freq is None else on_host(piece.freq),
        )
        for piece, fitted in _chunks(curve, device, block, params)
    ]


def _histogram(local: Local, params: np.ndarray, low: int, shift: int, fresh: bool) -> np.ndarray:
    curve = local.context
    if fresh:
        curve.sizes = (
            local.backends[1].each(lambda device, block: _sizes(curve, device, block, params), add, False) or []
        )
    return histogram_of([(sizes, None, freq) for sizes, freq in curve.sizes], low, shift)


class _Surface:
    """The loss under one norm and scale. Least squares is the default."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.row = engine, Code("rows.glm.fit", ("gaussian", "identity"))
        self.k: tuple[float, ...] = (1.0,)
        self.typical = np.ones(0)

    def request(self, row: Code | None = None) -> Request:
        return Request(row or self.row, np.zeros(1), self.k, columns=False)

    def sums(self, params: np.ndarray, row: Code | None = None) -> np.ndarray:
        return self.engine.each(_sums, params, self.request(row), divide=False)

    def loss(self, params: np.ndarray) -> float:
        sums = self.sums(params)
        return float(sums[0] + sums[5]) * self.k[0] ** 2

    def linearize(self, params: np.ndarray) -> Linearization:
        size = len(params)
        steps = 3e-4 * np.where(params, np.abs(params), 1.0)
        if len(self.typical):  # a step that moves the curve by a fixed share suits a location as well as a rate
            steps = np.minimum(np.maximum(steps, 3e-4 * np.minimum(self.typical, 1e-2)), 1e-3 * self.typical)
        steps = (params + np.maximum(steps, 1e-11 * np.abs(params))) - params
        found = self.engine.each(_triangle, params, steps, self.request(), combine=merge_triangles, divide=False)
        triangle = np.zeros((size + 2, size + 2))
        triangle[: len(found)] = found
        norms = np.linalg.norm(triangle, axis=0)
        self.typical = np.where(norms[:size] > 0, (norms[size] + norms[size + 1] + 1e-150) / norms[:size], np.inf)
        return Linearization(triangle[:size, :size], triangle[:size, size], norms[size], norms[size + 1])


def _fit(engine: Engine, names: tuple[str, ...], norm: Norm | None) -> Fit:
    options, surface = engine.options, _Surface(engine)
    count = require_rows(engine.sweep(Request(PREDICTOR, np.zeros(engine.basis.size))).count)
    params: Any = options.start if engine.resume is None else engine.resume
    if not np.isfinite(surface.loss(params)):
        engine.each(_refuse_gaps, params, divide=False)
    found = marquardt(engine, surface.loss, surface.linearize, params, count, options.limit(1000))
    iterations, df = found.iterations, count - len(names)
    scale = np.sqrt(found.at.residual**2 / df) if df > 0 else np.nan
    dispersion, at, statistics = scale**2, found.at, _likelihood(engine, found.at.residual**2, count, len(names))
    if norm:
        engine.check_rules()
        robust = _Surface(engine)
        robust.row, robust.typical = Code("rows.robust.fit", (norm.name,)), surface.typical

        def rescaled(params: np.ndarray) -> Linearization:
            size = norm.scale
            if size == "mad":
                guess = bracket(robust.k[0] * MAD / 2, robust.k[0] * MAD * 2)
                size = (
                    sum(
                        select(
                            lambda *args: engine.call(_histogram, params, *args, combine=merge_histograms), 0.5, guess
                        )
                    )
                    / 2
                    / MAD
                )
            robust.k = (max(float(size), 1e-15 * at.fitted / np.sqrt(count), 1e-150), *norm.tuning)
            return robust.linearize(params)

        found = marquardt(engine, robust.loss, rescaled, found.params, count, options.limit(1000))
        sums, bends = robust.sums(found.params), robust.sums(found.params, Code("rows.robust.bread", (norm.name,)))
        dispersion, scale = huber_dispersion(sums[1], sums[2], bends[1], count, len(names)), robust.k[0]
        iterations, at, statistics = (
            iterations + found.iterations,
            surface.linearize(found.params),
            {"objective": sums[0]},
        )

    factor = from_triangle(at.triangle, np.ones(len(names), bool), 1e-10 * np.linalg.norm(at.triangle, axis=0))
    cov = dispersion * factor.inverse
    if not factor.keep.all():
        cov[:] = np.nan
        lost = listing(np.array(names)[~factor.keep])
        engine.warn(
            RankWarning(
                f"The Jacobian is singular here, so the data do not determine {lost}. Try another start, or fewer parameters."
            )
        )
    elif not found.converged:
        engine.warn(ConvergenceWarning(f"The fit did not converge in {iterations} iterations. Try another start."))
    if found.converged and not scale * np.sqrt(count) > exact_fit.ROUNDING * at.fitted:
        engine.warn(UserWarning(exact_fit.WARNING))
    converged = found.converged and bool(factor.keep.all())
    return plain_fit(
        names,
        found.params,
        cov,
        student=True,
        nobs=count,
        df_resid=df,
        converged=converged,
        n_iter=iterations,
        scale=scale,
        **statistics,
    )


def _likelihood(engine: Engine, squares: float, count: float, size: int) -> dict[str, Any]:
    family = Family("gaussian", "identity")
    census = Census.take(engine, family)
    llf = family.loglikelihood(squares, census.constant, census.weight, count)
    return {"deviance": squares, "objective": squares} | criteria(llf, size + 1, count)
