"""Compressed sensing: the smallest Lp norm subject to Ax = b."""

from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.dense import predictor
from gpuirls.backends.protocol import GIVEN, Device, Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce_finite
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.regroup import in_one_block
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, number
from gpuirls.fitting.report import plain_fit, refuse
from gpuirls.fitting.run import Model, run
from gpuirls.options import Common
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import cholesky
from gpuirls.sources.origin import Origin


@dataclass
class _System:
    a: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    b: np.ndarray = field(default_factory=lambda: np.zeros(0))
    names: tuple[str, ...] = ()
    measurements: int = 0

    def transposed(self, data: LocalRows, comm: Comm) -> LocalRows:
        """The engine's rows are A's columns: each iteration needs A D A'. Every rank takes a share of them."""

        def own() -> list[np.ndarray]:
            enforce_finite(data)
            if (block := in_one_block(data)) is None:
                return []
            return [np.column_stack([block.sparse.matrix().toarray() if block.sparse else block.x, block.y])]

        system = np.vstack(comm.share(own, "the measurements")).astype(float)
        system /= np.maximum(np.linalg.norm(system[:, :-1], axis=1, keepdims=True), 1e-150)
        # Orthonormal rows state the same constraints, without the redundant ones.
        left, sizes, right = np.linalg.svd(system[:, :-1], full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-12 * sizes[0])
        inside = system[:, -1] @ left[:, :rank]
        if not rank or np.linalg.norm(left[:, :rank] @ inside - system[:, -1]) > 1e-9 * np.linalg.norm(system[:, -1]):
            raise DataError(
                "No x satisfies Ax = b: the equations contradict each other. For noisy data, use the lasso."
            )
        self.a, self.b, self.names, self.measurements = (
            right[:rank],
            inside / sizes[:rank],
            data.layout.names,
            len(system),
        )
        rows = range(self.a.shape[1] * comm.rank // comm.size, self.a.shape[1] * (comm.rank + 1) // comm.size)
        block = Block(self.a.T[rows.start : rows.stop], origin=Origin(rows=rows))
        return replace(data, parts=[block] if rows else [], layout=Layout.plain(("",) * rank, intercept=False))


def sparse_recovery(A: Any, b: Any, *, p: float = 1.0, **options: Unpack[Common]) -> Fit:
    """The x of smallest Lp norm with Ax = b, as the fit's `params`. It is exact at p = 1, and local below."""

    def describe() -> Model:
        refuse(options, "sparse_recovery", "weights", "freq_weights", "offset", "start", "checkpoint", "formula")
        power, system = number("p", p), _System()
        if power > 2:
            raise DataError(f"p must be at most 2, not {p!r}.")
        return Model(
            "sparse_recovery",
            {"p": power},
            lambda engine: _fit(engine, system, power),
            needs_gram=False,
            arrange=system.transposed,
            standardize=False,
        )

    return run(describe, A, b, {**options, "intercept": False})


def _gram(context: Any, device: Device, block: Block, weights: np.ndarray, request: Request) -> np.ndarray:
    rows = block.origin.rows
    return device.sums(Block(block.x, extra=device.put(weights[rows[0] : rows[-1] + 1])), request)


def _spread(context: Any, device: Device, block: Block, multipliers: np.ndarray) -> list[np.ndarray]:
    return [on_host(predictor(device, block, multipliers))]


def _on_support(system: _System, x: np.ndarray, support: np.ndarray) -> np.ndarray | None:
    """The solution on these entries, to full precision and with exact zeros, if there is one."""
    values = np.linalg.lstsq(system.a[:, support], system.b)[0]
    support = support[np.abs(values) > 1e-11 * np.abs(values).max(initial=0.0)]
    x = np.zeros_like(x)
    x[support] = np.linalg.lstsq(system.a[:, support], system.b)[0]
    return x if np.linalg.norm(system.a @ x - system.b) <= 1e-11 * np.linalg.norm(system.b) else None


def _certified(engine: Engine, system: _System, x: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, float] | None:
    """x and its duality gap, if IRLS's multipliers, moved to fit its signs exactly, prove that no x is smaller."""
    columns = system.a[:, x != 0].T
    dual = dual + np.linalg.lstsq(columns, np.sign(x[x != 0]) - columns @ dual)[0]
    gap = np.abs(x).sum() - dual @ system.b / np.abs(np.concatenate(engine.each(_spread, dual))).max()
    return (x, max(gap, 0.0)) if gap <= 1e-11 * np.abs(x).sum() else None


def _exact_l1(engine: Engine, system: _System, x: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A linear program on the largest entries, to which any column that the dual rules in is added. Also its gap."""
    from scipy.optimize import linprog

    unit, chosen = np.abs(x).max(), np.argsort(-np.abs(x))[: 2 * len(system.b)]
    for _ in range(100):
        columns = system.a[:, chosen]
        program = linprog(
            np.ones(2 * len(chosen)),
            A_eq=np.hstack([columns, -columns]),
            b_eq=system.b / unit,
            options={"presolve": False, "dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10},
        )
        if program.status:
            if len(chosen) == len(x):
                return None
            chosen = np.arange(len(x))
            continue
        dual = program.eqlin.marginals
        gains = np.abs(np.concatenate(engine.each(_spread, dual)))
        engine.log("linear program", unit * program.fun)
        if not len(new := np.setdiff1d(np.flatnonzero(gains > 1 + 1e-10), chosen)):
            values = program.x[: len(chosen)] - program.x[len(chosen) :]
            exact = _on_support(system, x, chosen[values != 0])
            return None if exact is None else (exact, max(np.abs(exact).sum() - dual @ system.b / gains.max(), 0.0))
        chosen = np.concatenate([chosen, new])
    return None


def _fit(engine: Engine, system: _System, p: float) -> Fit:
    """Chartrand and Yin's IRLS: the smoothing term falls tenfold each time that the iterates settle."""
    size, options, details = len(system.b), engine.options, {}
    request = Request(GIVEN, np.zeros(size), gram=Gram.EXACT, repeated=True)
    x = np.concatenate(engine.each(_spread, system.b))
    smoothing, converged, iteration = 1.0, not x.any() or p == 2 or size == len(x), 0
    unit = np.abs(x).max()
    while not converged and iteration < options.limit(2000):
        iteration += 1
        weights = ((x / unit) ** 2 + smoothing) ** (1 - p / 2)
        gram = Sums.unpack(engine.each(_gram, weights, request), engine.basis).gram
        assert gram is not None
        multipliers = cholesky(gram, np.ones(size, bool)).solve(system.b)
        before, x = x, weights * np.concatenate(engine.each(_spread, multipliers))
        engine.log("irls", float((np.abs(x) ** p).sum()))
        change = np.linalg.norm(x - before) / np.linalg.norm(x)
        if change > max(np.sqrt(smoothing) / 100, options.tol) and (p != 1 or iteration % 40):
            continue
        largest = np.argsort(-np.abs(x))[: size if smoothing < 1e-10 else 3 * size // 4]
        exact = _on_support(system, x, largest) if p <= 1 and smoothing < 1e-3 else None
        if p == 1:
            found = None if exact is None else _certified(engine, system, exact, multipliers / unit)
            if found := found or (_exact_l1(engine, system, x) if smoothing < 1e-8 else None):
                (x, details["duality_gap"]), converged = found, True
        elif exact is not None:
            x, converged = exact, True
        converged, smoothing = converged or (p > 1 and smoothing < 1e-18), smoothing / 10
    if not converged:
        engine.warn(ConvergenceWarning(f"The recovery did not converge in {iteration} iterations."))
    if p < 1:
        details["solution"] = "local, as p < 1"  # type: ignore[assignment]
    return plain_fit(
        system.names, x, None, Layout.plain(system.names, intercept=False), nobs=system.measurements, df_resid=0,
        converged=bool(converged), n_iter=iteration, objective=float((np.abs(x) ** p).sum()), details=details,
    )  # fmt: skip
