"""A user's own reweighting, on the same engine."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import predictor
from gpuirls.backends.protocol import GIVEN, PREDICTOR, Device, Gram, Request
from gpuirls.design.banded import Banded
from gpuirls.design.block import Block
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.report import covariance_vectors, given_start, report, residual_df
from gpuirls.fitting.run import Model, run
from gpuirls.fitting.weighting import Weighting
from gpuirls.inference.sandwich import sandwich
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers import irls as loop
from gpuirls.solvers.banded import BandedProblem, Coupling
from gpuirls.solvers.problem import Point, Problem

Reweight = Callable[[Any, Any], tuple[Any, Any]]


def irls(
    X: Any = None,
    y: Any = None,
    reweight: Reweight | None = None,
    *,
    transform: Any = None,
    decomposition: str = "rows",
    cov: str = "model",
    groups: Any = None,
    scale: float | None = 1.0,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Iterate weighted least squares with `reweight(eta, y) -> (working_response, weights)`.

    It is called on blocks of rows (CuPy arrays on a GPU), so it must treat each row by itself. The covariance is
    `scale` times the inverse of X'WX; `scale=None` estimates it from the working residuals.

    With `weights=Banded(B)` the weight matrix is sqrt(w) B sqrt(w), and `reweight` may instead return a `Banded` as the
    whole matrix. It then gets all of a rank's rows, on the host. With `transform` R, it sees RX and Ry.
    """
    weighting = Weighting(options.get("weights"), transform, decomposition)

    def describe() -> Model:
        if not callable(reweight):
            raise DataError("irls needs reweight=, a function of (eta, y) that returns (working_response, weights).")
        settings = {"cov": cov, "solver": choice("solver", solver, ("auto", "cholesky", "qr"))}
        weighting.refuse_sandwich(cov)
        context = _Reweighting(functools.partial(_weigh, reweight), reweight=reweight)
        return Model(
            "irls", settings | weighting.settings, lambda engine: _fit(engine, weighting, cov, scale, solver),
            covariance_vectors(cov, groups), context=context, arrange=lambda data, comm: weighting.arrange(data, comm, context),
        )  # fmt: skip

    return run(describe, X, y, weighting.for_loading(options))


@dataclass
class _Reweighting(Coupling):
    reweight: Any = None


def _unpacked(xp: Any, answer: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    try:
        working, weight = (xp.broadcast_to(xp.asarray(part, dtype=float), shape) for part in answer)
    except (TypeError, ValueError):
        raise DataError(
            "reweight must return (working_response, weights), each as long as eta. To return a Banded, also give "
            "weights=Banded([1])."
        ) from None
    return working, weight


def _weigh(reweight: Reweight, eta: np.ndarray, y: np.ndarray, prior: Banded) -> tuple[np.ndarray, np.ndarray, Banded]:
    working, weight = reweight(eta.copy(), y)
    matrix, weight = (weight, 1.0) if isinstance(weight, Banded) else (prior, weight)
    working, weight = _unpacked(np, (working, weight), eta.shape)
    for row in np.flatnonzero(weight < 0)[:1]:
        raise DataError(f"reweight gave the negative weight {weight[row]:g} to row {row}.")
    return working - eta, weight, matrix


@dataclass(frozen=True)
class _UserTerms:
    beta: np.ndarray

    def __call__(self, context: _Reweighting, device: Device, block: Block) -> tuple[Array, Array]:
        return self.with_residuals(context, device, block)[:2]

    def with_residuals(self, context: _Reweighting, device: Device, block: Block) -> tuple[Array, Array, Array]:
        xp, eta = device.xp, predictor(device, block, self.beta)
        with np.errstate(all="ignore"):
            answer = context.reweight(eta.copy(), block.y.copy())  # it may write to them
            working, weight = _unpacked(xp, answer, eta.shape)
            negative = on_host(weight < 0) & block.observed() if (weight < 0).any() else ()
            for row in np.flatnonzero(negative)[:1]:
                raise DataError(
                    f"reweight gave the negative weight {float(weight[row]):g} to {block.origin.name(row)}."
                )
            for prior in (block.weights, block.freq):
                weight = weight if prior is None else xp.where(prior > 0, weight * prior, 0.0)
            residual = xp.where(weight == 0, 0.0, working - eta)
            return weight * residual, weight.copy(), residual


def _sums(context: _Reweighting, device: Device, block: Block, request: Request) -> np.ndarray:
    score, curvature, residual = _UserTerms(request.beta).with_residuals(context, device, block)
    packed = device.sums(Block(block.x, score, extra=curvature, sparse=block.sparse), request)
    packed[1] = float((score * residual).sum())
    return packed


class _Custom(Problem):
    unit = 1.0
    count = 0.0

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        request = self.request(beta, gram)
        sums = self.engine.checked(self.engine.each(_sums, request, divide=False), request)
        # Working residuals can be huge where the weights vanish, so they count for no more than eta itself.
        ceiling = np.inf if sums.gram is None else sums.gram.diagonal() @ (1 + beta**2)
        return Point(beta, replace(sums, count=self.count), None, min(sums.a, ceiling))

    def terms(self, beta: np.ndarray) -> Any:
        return _UserTerms(beta)


def _fit(engine: Engine, weighting: Weighting, cov: str, scale: float | None, solver: str) -> Fit:
    zero = np.zeros(engine.basis.size)
    problem = BandedProblem(engine, weighting.decomposition) if weighting.banded else _Custom(engine, GIVEN)
    problem.count, problem.force_qr = require_rows(engine.sweep(Request(PREDICTOR, zero)).count), solver == "qr"
    start = given_start(engine)
    point = problem.evaluate(zero if start is None else start, Gram.EXACT)
    if not point.valid:
        raise DataError("reweight returned NaN or infinity at the start, which is eta = offset unless you give start=.")
    solution = loop.irls(problem, point, engine.options.tol, engine.options.max_iter)
    if scale is None or cov != "model":
        warn_if_exact(problem, solution, solution.point.sums.a)
    scale = solution.point.sums.a / residual_df(problem, solution) if scale is None else float(scale)
    terms = problem.terms(solution.beta)
    covariance = scale if cov == "model" else sandwich(engine, cov, terms, solution.factor, problem.count)
    return report(problem, solution, covariance, scale=scale)
