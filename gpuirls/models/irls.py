"""A user's own reweighting, on the same engine."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple, TypeAlias, Unpack

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import predictor, sums_of_terms
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Sums
from gpuirls.design.banded import Banded
from gpuirls.design.block import Block
from gpuirls.design.checks import require_rows
from gpuirls.design.loading.inputs import KeyOptions
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import given_start, report, residual_df
from gpuirls.fitting.run import run
from gpuirls.fitting.weighting import Weighting, ties_rows
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.solvers import irls as loop
from gpuirls.solvers.banded import BandedProblem, Coupling, Weighed
from gpuirls.solvers.problem import Facts, Point, Problem, Qr
from gpuirls.solvers.reuse import irls_reusing_grams
from gpuirls.workers import over_dask
from gpuirls_kernels.rows import Nothing

Reweight: TypeAlias = Callable[[Array, Array], tuple[Array, Array | Banded]]


@with_common_options
@over_dask(in_order=ties_rows)
def irls(
    X: TableLike = None,
    y: PerRow = None,
    reweight: Reweight | None = None,
    *,
    transform: TableLike = None,
    decomposition: str = "rows",
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    scale: float | None = 1.0,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Iterate weighted least squares with your own working response and weights.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data.
    reweight : callable
        `reweight(eta, y)` returns `(working_response, w)`. It is called on blocks of rows, which are CuPy arrays on a
        GPU, so it must treat each row by itself.

        With `weights=Banded(B)`, it gets all of a rank's rows at once, on the host. The weight matrix is then
        sqrt(w) B sqrt(w), or else a `Banded` that it returns in place of w.
    transform : matrix, optional
        A dense or sparse R with a column for each row of the data. The fit, and `reweight`, then see RX and Ry.
    decomposition : {"rows", "columns"}, default "rows"
        How ranks share the work under a banded matrix: by runs of rows, or by blocks of the Gram.
    cov : {"model", "HC0", "HC1", "HC2", "HC3", "cluster"}, default "model"
        The kind of standard errors. A banded matrix takes only "model".
    groups : array, str or list, optional
        Each row's cluster, for cov="cluster". A list of arrays or columns gives multiway clusters.
    small_sample : bool, optional
        Whether clustered errors get fixest's factor (N - 1) / (N - K), and tests use t with one degree of freedom
        fewer than there are clusters.
    scale : float or None, default 1
        The model's covariance is this times the inverse of X'WX. None estimates it from the working residuals.
    solver : {"auto", "cholesky", "qr"}, default "auto"
        The default uses Cholesky, and changes to QR where that would lose digits. On wide data it reuses one Gram for
        many steps, where the others form one for each.

    Returns
    -------
    Fit
        It has no likelihood or deviance, and `predict` gives eta.

    Examples
    --------
    Poisson regression:

    >>> import gpuirls
    >>> import numpy as np
    >>> def reweight(eta, y):
    ...     mean = np.exp(eta)
    ...     return eta + (y - mean) / mean, mean
    >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
    >>> gpuirls.irls("count ~ dose", data, reweight).params.round(3)
    array([0.29 , 0.441])
    """
    weighting = Weighting(options.get("weights"), transform, decomposition)

    def describe() -> Model:
        if not callable(reweight):
            raise DataError("irls needs reweight=, a function of (eta, y) that returns (working_response, weights).")
        errors = CovarianceType.of(cov, groups, small_sample)
        settings = errors.settings | {"solver": choice("solver", solver, ("auto", "cholesky", "qr"))}
        weighting.refuse_sandwich(cov)
        coupling = Coupling(functools.partial(_weigh_banded, reweight))
        return Model(
            "irls",
            {**settings, **weighting.settings},
            lambda engine: _fit(engine, weighting, errors, scale, solver),
            keys=KeyOptions(groups),
            context=coupling if weighting.banded else reweight,
            calls_user=not weighting.banded,
            arrange=functools.partial(weighting.arrange, coupling=coupling),
        )

    return run(describe, X, y, weighting.for_loading(options))


def _fit(engine: Engine, weighting: Weighting, errors: CovarianceType, scale: float | None, solver: str) -> Fit:
    problem = BandedProblem(engine, weighting.decomposition) if weighting.banded else _UserProblem(engine, solver)
    require_rows(problem.count)
    start = given_start(engine)
    point = problem.evaluate(np.zeros(engine.basis.size) if start is None else start, Gram.EXACT)
    if not point.valid:
        raise DataError("reweight returned NaN or infinity at the start, which is eta = offset unless you give start=.")
    iterate = irls_reusing_grams if solver == "auto" else loop.irls
    solution = iterate(problem, point, engine.options.tol, engine.options.max_iter)

    squares = solution.point.sums.squares
    if scale is None or errors.kind != "model":  # the standard errors then rest on the residuals
        warn_if_exact(problem, solution, squares)
    scale = squares / residual_df(problem, solution) if scale is None else float(scale)
    if errors.kind == "model":
        return report(problem, solution, scale, scale=scale)
    robust = sandwich(engine, errors, problem.terms(solution.beta), solution.factor, problem.count)
    return report(problem, solution, robust, scale=scale)


class _UserProblem(Problem):
    """Under diagonal weights. The engine's context is the user's function."""

    def __init__(self, engine: Engine, solver: str) -> None:
        super().__init__(engine, facts=Facts(eta_unit=1.0, qr=Qr.for_solver(solver)))
        self.count = engine.count_observations()

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        sums = replace(self.engine.each(_working_sums, beta, gram, divide=False), count=self.count)
        # Working residuals can be huge where the weights vanish, so they count for no more than eta itself.
        ceiling = np.inf if sums.gram is None else sums.gram.diagonal() @ (1 + beta**2)
        return Point(beta, sums, loss=None, residual_squares=min(sums.squares, ceiling))

    def terms(self, beta: np.ndarray) -> "_UserTerms":
        return _UserTerms(beta)


class _Working(NamedTuple):
    residuals: Array  # the working response less eta
    weights: Array  # the user's, times the prior weights and frequencies


@dataclass(frozen=True)
class _UserTerms:
    """Each row's score and curvature."""

    beta: np.ndarray

    def __call__(self, reweight: Reweight, device: Device, block: Block) -> tuple[Array, Array]:
        residuals, weights = _working_values(reweight, device, block, self.beta)
        return weights * residuals, weights


def _working_sums(reweight: Reweight, device: Device, block: Block, beta: np.ndarray, gram: Gram) -> Sums[Nothing]:
    residuals, weights = _working_values(reweight, device, block, beta)
    score = weights * residuals
    return replace(sums_of_terms(device, block, score, weights, gram), squares=float((score * residuals).sum()))


def _working_values(reweight: Reweight, device: Device, block: Block, beta: np.ndarray) -> _Working:
    xp, eta = device.xp, predictor(device, block, beta)
    with np.errstate(all="ignore"):
        answer = reweight(eta.copy(), block.y.copy())  # it may write to them
        response, weights = _as_vectors(xp, answer, len(eta))
        if (weights < 0).any():
            negative = np.flatnonzero(on_host(weights < 0) & block.observed())
            if len(negative):
                raise _negative_weight(weights[negative[0]], block.origin.name(negative[0]))
        # A row of weight zero takes no part, even if the function gave it NaN.
        for prior in (block.weights, block.freq):
            if prior is not None:
                weights = xp.where(prior > 0, weights * prior, 0.0)
        # The copy makes a vector, as kernels need, of a weight that was one number.
        return _Working(xp.where(weights == 0, 0.0, response - eta), weights.copy())


def _weigh_banded(reweight: Reweight, eta: np.ndarray, y: np.ndarray, prior: Banded) -> Weighed:
    response, weights = reweight(eta.copy(), y)
    matrix, weights = (weights, 1.0) if isinstance(weights, Banded) else (prior, weights)
    response, diagonal = _as_vectors(np, (response, weights), len(eta))
    negative = np.flatnonzero(diagonal < 0)
    if len(negative):
        raise _negative_weight(diagonal[negative[0]], f"row {negative[0]}")
    return Weighed(response - eta, diagonal, matrix)


def _as_vectors(xp: ModuleType, answer: tuple[Array, Array], rows: int) -> tuple[Array, Array]:
    try:
        response, weights = (xp.broadcast_to(xp.asarray(part, dtype=float), (rows,)) for part in answer)
    except (TypeError, ValueError):
        raise DataError(
            "reweight must return (working_response, weights), each as long as eta. To return a Banded, also give "
            "weights=Banded([1])."
        ) from None
    return response, weights


def _negative_weight(weight: Array, where: str) -> DataError:
    return DataError(f"reweight gave the negative weight {float(weight):g} to {where}.")
