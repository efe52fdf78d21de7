"""Compressed sensing: the smallest Lp norm subject to Ax = b.

Chartrand and Yin's IRLS repeats x = D A' (A D A')^-1 b, with the diagonal D = (x^2 + smoothing)^(1 - p/2). That shows
which entries are not zero long before it has their digits, so for p <= 1 an exact solve on them ends the fit.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Unpack

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.dense import predictor, sums_of_terms
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce_finite
from gpuirls.design.keys.regroup import in_one_block
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, number
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import plain_fit, refuse
from gpuirls.fitting.run import run
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import cholesky
from gpuirls.sources.origin import Origin
from gpuirls.workers import over_dask

_MAX_ITER = 2000

_TINY = 1e-150  # divides a row of zeros
_REDUNDANT = 1e-12  # of A's largest singular value: a direction below it repeats other equations
_CONTRADICTION = 1e-9  # of b, that the equations may leave unexplained
_EXACT = 1e-11  # the relative size at which an entry, a residual or a duality gap is only rounding

# The smoothing term starts at one, in units of the first x's largest entry squared. Below these values:
_TRY_SUPPORT = 1e-3  # the large entries stand out, so an exact solve on them may succeed
_TRY_LINEAR_PROGRAM = 1e-8  # the solution is not sparse enough for that
_TRY_FULL_SUPPORT = 1e-10  # it may have as many entries as there are equations
_NO_SMOOTHING = 1e-18  # the term is lost in the rounding of x^2
_L1_STAGE = 40  # iterations, after which the smoothing falls anyway: at p = 1 the iterates settle slowly

_PROGRAM_TOLERANCE = 1e-10  # the tightest that HiGHS accepts
_MOST_PROGRAMS = 100

_REFUSED = ("weights", "freq_weights", "offset", "start", "checkpoint", "formula")


@with_common_options(without=[*_REFUSED, "data", "intercept"])
@over_dask()
def sparse_recovery(A: TableLike, b: PerRow, *, p: float = 1.0, **options: Unpack[Common]) -> Fit:
    """Find the x of smallest Lp norm with Ax = b.

    Parameters
    ----------
    A : matrix
        A row for each measurement, and usually many more columns than rows.
    b : array
        The measurements, which must be free of noise.
    p : float, default 1
        Above 0 and at most 2. Below 1 the problem is not convex, and the solution is a local one.

    Returns
    -------
    Fit
        Its `params` is x, and its `objective` is sum |x|^p. At p = 1, `details["duality_gap"]` bounds that sum's
        excess over the least possible. There are no standard errors.

    Examples
    --------
    >>> import gpuirls
    >>> import numpy as np
    >>> A = np.random.default_rng(0).standard_normal((30, 100))
    >>> x = gpuirls.sparse_recovery(A, A[:, 7] - 2 * A[:, 50]).params
    >>> np.flatnonzero(x), x[x != 0].round(6)
    (array([ 7, 50]), array([ 1., -2.]))
    """

    def describe() -> Model:
        refuse(options, "sparse_recovery", *_REFUSED)
        power, system = number("p", p), _System()
        if power > 2:
            raise DataError(f"p must be at most 2, not {p!r}.")
        return Model(
            "sparse_recovery",
            {"p": power},
            lambda engine: _fit(engine, system, power),
            needs_gram=False,
            arrange=system.arrange,
            standardize=False,
        )

    return run(describe, A, b, {**options, "intercept": False})


@dataclass
class _System:
    """The user's equations, restated with orthonormal rows. Every rank holds them all, once `arrange` has run."""

    a: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    b: np.ndarray = field(default_factory=lambda: np.zeros(0))
    names: tuple[str, ...] = ()
    measurements: int = 0  # as the user gave them

    def arrange(self, data: LocalRows, comm: Comm) -> LocalRows:
        """The engine's rows are A's columns, so that its Gram is A D A'. Every rank takes a share of them."""
        equations = np.vstack(comm.share(lambda: _local_equations(data), "the measurements")).astype(float)
        self.a, self.b = _orthonormal(equations)
        self.names, self.measurements = data.layout.names, len(equations)

        rank, unknowns = self.a.shape
        share = range(unknowns * comm.rank // comm.size, unknowns * (comm.rank + 1) // comm.size)
        block = Block(self.a.T[share.start : share.stop], origin=Origin(rows=share))
        return replace(data, parts=[block] if share else [], layout=Layout.plain(("",) * rank, intercept=False))

    def solution_on(self, support: np.ndarray) -> np.ndarray | None:
        """The x that has only these entries, to full precision and with exact zeros, if there is one."""
        values = np.linalg.lstsq(self.a[:, support], self.b)[0]
        support = support[np.abs(values) > _EXACT * np.abs(values).max(initial=0.0)]
        x = np.zeros(self.a.shape[1])
        x[support] = np.linalg.lstsq(self.a[:, support], self.b)[0]
        return x if np.linalg.norm(self.a @ x - self.b) <= _EXACT * np.linalg.norm(self.b) else None


def _local_equations(data: LocalRows) -> list[np.ndarray]:
    """This rank's rows of [A, b]."""
    enforce_finite(data)
    block = in_one_block(data)
    if block is None:
        return []
    return [np.column_stack([block.sparse.matrix().toarray() if block.sparse else block.x, block.y])]


def _orthonormal(equations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With A = U S V', the equations V'x = S^-1 U'b state the same constraints, without the redundant ones."""
    equations = equations / np.maximum(np.linalg.norm(equations[:, :-1], axis=1, keepdims=True), _TINY)
    a, b = equations[:, :-1], equations[:, -1]
    left, singular_values, right = np.linalg.svd(a, full_matrices=False)
    rank = np.count_nonzero(singular_values > _REDUNDANT * singular_values[0])
    projected = b @ left[:, :rank]
    if not rank or np.linalg.norm(left[:, :rank] @ projected - b) > _CONTRADICTION * np.linalg.norm(b):
        raise DataError("No x satisfies Ax = b: the equations contradict each other. For noisy data, use the lasso.")
    return right[:rank], projected / singular_values[:rank]


class _Recovered(NamedTuple):
    x: np.ndarray
    duality_gap: float | None = None


def _fit(engine: Engine, system: _System, p: float) -> Fit:
    (x, duality_gap), converged, iterations = _recover(engine, system, p)
    if not converged:
        engine.warn(ConvergenceWarning(f"The recovery did not converge in {iterations} iterations."))
    details: dict[str, float | str] = {}
    if duality_gap is not None:
        details["duality_gap"] = duality_gap
    if p < 1:
        details["solution"] = "local, as p < 1"
    return plain_fit(
        system.names,
        x,
        cov=None,
        layout=Layout.plain(system.names, intercept=False),
        nobs=system.measurements,
        df_resid=0,
        converged=converged,
        n_iter=iterations,
        objective=_objective(x, p),
        details=details,
    )


def _objective(x: np.ndarray, p: float) -> float:
    return float((np.abs(x) ** p).sum())


def _recover(engine: Engine, system: _System, p: float) -> tuple[_Recovered, bool, int]:
    """Also whether it converged, and the iterations. The smoothing falls tenfold each time that the iterates settle."""
    equations, limit = len(system.b), engine.options.limit(_MAX_ITER)
    x = _transposed_times(engine, system.b)  # the smallest L2 norm
    if not x.any() or p == 2 or equations == len(x):
        return _Recovered(x), True, 0

    unit, smoothing = np.abs(x).max(), 1.0
    for iteration in range(1, limit + 1):
        weights = ((x / unit) ** 2 + smoothing) ** (1 - p / 2)
        multipliers = cholesky(_weighted_gram(engine, weights), np.ones(equations, bool)).solve(system.b)
        before, x = x, weights * _transposed_times(engine, multipliers)
        engine.log("irls", _objective(x, p))

        change = np.linalg.norm(x - before) / np.linalg.norm(x)
        moving = change > max(np.sqrt(smoothing) / 100, engine.options.tol)  # the first is Chartrand and Yin's rule
        if moving and not (p == 1 and iteration % _L1_STAGE == 0):
            continue
        if found := _finish(engine, system, p, x, multipliers / unit, smoothing):
            return found, True, iteration
        smoothing /= 10
    return _Recovered(x), False, limit


def _finish(
    engine: Engine, system: _System, p: float, x: np.ndarray, dual: np.ndarray, smoothing: float
) -> _Recovered | None:
    """The solution, if it can be had from this iterate."""
    if p > 1:
        return _Recovered(x) if smoothing < _NO_SMOOTHING else None
    if smoothing >= _TRY_SUPPORT:
        return None
    # As many entries as equations can always solve them, which would show nothing. So fewer are tried first.
    entries = len(system.b) if smoothing < _TRY_FULL_SUPPORT else 3 * len(system.b) // 4
    exact = system.solution_on(np.argsort(-np.abs(x))[:entries])
    if p < 1:
        return None if exact is None else _Recovered(exact)
    if exact is not None and (certified := _certified(engine, system, exact, dual)):
        return certified
    return _linear_program(engine, system, x) if smoothing < _TRY_LINEAR_PROGRAM else None


def _duality_gap(system: _System, x: np.ndarray, dual: np.ndarray, correlations: np.ndarray) -> float:
    """For any `dual` y, with `correlations` |A'y|, no solution has an L1 norm below y'b / max |A'y|."""
    return max(np.abs(x).sum() - dual @ system.b / correlations.max(), 0.0)


def _certified(engine: Engine, system: _System, x: np.ndarray, dual: np.ndarray) -> _Recovered | None:
    """x, if IRLS's multipliers, moved to fit its signs exactly, prove that no L1 norm is smaller."""
    columns = system.a[:, x != 0].T
    dual = dual + np.linalg.lstsq(columns, np.sign(x[x != 0]) - columns @ dual)[0]
    gap = _duality_gap(system, x, dual, np.abs(_transposed_times(engine, dual)))
    return _Recovered(x, gap) if gap <= _EXACT * np.abs(x).sum() else None


def _linear_program(engine: Engine, system: _System, x: np.ndarray) -> _Recovered | None:
    """Column generation: min sum(u + v) with A (u - v) = b on x's largest entries, and any others that would help."""
    from scipy.optimize import linprog  # slow to import

    settings = {
        "presolve": False,
        "dual_feasibility_tolerance": _PROGRAM_TOLERANCE,
        "primal_feasibility_tolerance": _PROGRAM_TOLERANCE,
    }
    unit = np.abs(x).max()
    chosen = np.argsort(-np.abs(x))[: 2 * len(system.b)]
    for _ in range(_MOST_PROGRAMS):
        signed_columns = np.hstack([system.a[:, chosen], -system.a[:, chosen]])
        program = linprog(np.ones(2 * len(chosen)), A_eq=signed_columns, b_eq=system.b / unit, options=settings)
        if not program.success:
            if len(chosen) == len(x):
                return None
            chosen = np.arange(len(x))
            continue
        dual = program.eqlin.marginals
        correlations = np.abs(_transposed_times(engine, dual))
        engine.log("linear program", unit * program.fun)
        helpful = np.setdiff1d(np.flatnonzero(correlations > 1 + _PROGRAM_TOLERANCE), chosen)
        if not len(helpful):
            positive, negative = np.split(program.x, 2)
            exact = system.solution_on(chosen[positive != negative])
            return None if exact is None else _Recovered(exact, _duality_gap(system, exact, dual, correlations))
        chosen = np.concatenate([chosen, helpful])
    return None


# The two products with A that run on the devices.


def _transposed_times(engine: Engine, vector: np.ndarray) -> np.ndarray:
    """A' vector."""
    return np.concatenate(engine.each(_block_times, vector))


def _block_times(context: object, device: Device, block: Block, vector: np.ndarray) -> list[np.ndarray]:
    return [on_host(predictor(device, block, vector))]


def _weighted_gram(engine: Engine, weights: np.ndarray) -> np.ndarray:
    """A diag(weights) A'."""
    return engine.each(_block_gram, weights)


def _block_gram(context: object, device: Device, block: Block, weights: np.ndarray) -> np.ndarray:
    rows = block.origin.rows
    return sums_of_terms(device, block, None, device.put(weights[rows[0] : rows[-1] + 1]), Gram.EXACT).known_gram
