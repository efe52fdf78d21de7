"""Generalized estimating equations: IRLS with a block-diagonal weight matrix (Chen's equation 21)."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import GIVEN, Device, Gram, Request, Sums
from gpuirls.design.block import Block, run_bounds
from gpuirls.design.checks import enforce
from gpuirls.design.inputs import Vector
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.regroup import by_cluster
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.report import given_start, report
from gpuirls.fitting.run import Model, run
from gpuirls.inference.sandwich import sandwich
from gpuirls.models.gee.correlations import Autoregressive, Exchangeable, Independence, Unstructured
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.scoring import Census, Scoring, solve
from gpuirls.options import Common
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Outcome, irls
from gpuirls.solvers.problem import Point, Problem

_STRUCTURES = {"independence": Independence, "exchangeable": Exchangeable, "ar1": Autoregressive}
_MOST_TIMES = 200


def gee(
    X: Any = None,
    y: Any = None,
    *,
    groups: Any = None,
    time: Any = None,
    corr: str = "independence",
    corr_param: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    **options: Unpack[Common],
) -> Fit:
    """Fit a marginal model to clustered rows, with sandwich standard errors.

    `corr` is "independence", "exchangeable", "ar1" or "unstructured", and `corr_param` fixes its parameter. The last
    two place each row by `time`, or else by its order in its cluster.
    """

    def describe() -> Model:
        chosen = Family.of(family, link, power, theta)
        timed = choice("corr", corr, [*_STRUCTURES, "unstructured"]) in ("ar1", "unstructured")
        if groups is None:
            raise DataError("gee needs groups=, which says which rows form a cluster.")
        if family == "negative_binomial" and theta is None:
            raise DataError("gee needs theta= for the negative binomial. A glm fit estimates one.")
        settings = chosen.settings | {
            "corr": corr,
            "corr_param": None if corr_param is None else np.asarray(corr_param).tolist(),
        }
        vectors = {"groups": Vector("groups", groups), "extra": Vector("time", time if timed else None)}

        def arrange(data: LocalRows, comm: Comm) -> LocalRows:
            comm.together(lambda: enforce(data, [chosen.rule]), "the rows to be checked")
            if timed and time is None and data.shared:
                raise DataError(f"corr={corr!r} needs time= when ranks share files, as the rows' order is then lost.")
            data = by_cluster(data, comm)
            comm.together(lambda: _refuse_repeated_times(data, corr), "the times to be checked")
            return data

        return Model(
            "gee", settings, lambda e: _fit(e, chosen, corr, corr_param), vectors, chosen.response, arrange=arrange
        )

    return run(describe, X, y, options)


def _refuse_repeated_times(data: LocalRows, corr: str) -> None:
    for block in (part.load() for part in data.parts):
        if block.extra is not None and data.groups is not None:
            for row in np.flatnonzero((np.diff(block.groups) == 0) & (np.diff(block.extra) == 0))[:1]:
                raise DataError(
                    f"{data.labels['extra']} repeats the time {block.extra[row]:g} in cluster "
                    f"{data.groups.tolist()[block.groups[row]]!r}, but corr={corr!r} needs one row for each time."
                )


def _times(context: Any, device: Device, block: Block) -> list[np.ndarray]:
    assert block.groups is not None
    own = np.arange(np.diff(run_bounds(block.groups)).max()) if block.extra is None else np.unique(on_host(block.extra))
    return [own[: _MOST_TIMES + 1]]


def _census(context: Any, device: Device, block: Block, structure: Independence) -> tuple[int, Any]:
    assert block.groups is not None
    bounds = run_bounds(block.groups)
    return len(bounds) - 1, structure.census(block, bounds)


@dataclass(frozen=True)
class _Correlated:
    """The GLM's row terms, under a working correlation."""

    request: Request
    structure: Independence
    parameter: Any = None

    def standardized(self, device: Device, block: Block) -> tuple[Array, Array]:
        """Pearson residuals (times the link's sign, which cancels) and the roots of the GLM's weights."""
        score, curvature = device.terms(block, self.request)
        root = device.xp.sqrt(curvature)
        return score / device.xp.maximum(root, 1e-150), root

    def __call__(self, context: Any, device: Device, block: Block) -> tuple[Array, Array]:
        residual, root = self.standardized(device, block)
        return root * self.structure.inverse(device, block, self.parameter).times(device, residual), root**2


def _products(context: Any, device: Device, block: Block, terms: _Correlated) -> Any:
    return terms.structure.products(device, block, terms.standardized(device, block)[0])


def _sums(context: Any, device: Device, block: Block, terms: _Correlated, gram: Gram) -> tuple[np.ndarray, Any]:
    """The packed sums of the inverse's diagonal part, and the Gram of its L."""
    score, weight = terms(context, device, block)
    inverse, own = terms.structure.inverse(device, block, terms.parameter), None
    request = Request(GIVEN, terms.request.beta, gram=gram, repeated=True)
    packed = device.sums(Block(block.x, score, extra=inverse.diagonal * weight, sparse=block.sparse), request)
    if gram and inverse.bounds is not None:
        total = device.xp.zeros((device.basis.size,) * 2)
        spec = {"bounds": inverse.bounds, "members": inverse.members, "factor": inverse.factor}
        for _, piece in lines(device, block, len(inverse.bounds) - 1, weight=weight, **spec):
            total += piece.T @ piece
        own = inverse.sign * on_host(total)
    return packed, own


class _Equations(Problem):
    has_qr = False

    def __init__(self, glm: Scoring, structure: Independence, census: Any, fixed: Any) -> None:
        super().__init__(glm.engine, glm.row, glm.k)
        self.glm, self.structure, self.census, self.aliased, self.unit = glm, structure, census, glm.aliased, glm.unit
        self.free, self.parameter = fixed is None, None if fixed is None else structure.check(fixed, census)
        self.rank = int(self.allowed(self.basis.size).sum())

    def terms(self, beta: np.ndarray) -> _Correlated:
        return _Correlated(self.request(beta), self.structure, self.parameter)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        plain = self.glm.evaluate(beta, Gram.NONE)
        if not plain.valid:
            return plain
        self.scale = plain.sums.a / max(plain.sums.count - self.rank, 1)
        if self.free:
            products = self.engine.each(_products, self.terms(beta))
            self.parameter = self.structure.estimate(products, self.census, max(self.scale, 1e-300), self.rank)
        packed, correlated = self.engine.each(_sums, self.terms(beta), gram)
        own = Sums.unpack(packed, self.basis)
        square = own.gram if correlated is None else own.gram + correlated
        return Point(beta, replace(plain.sums, score=own.score, gram=square), None, plain.spread)


def _fit(engine: Engine, family: Family, corr: str, corr_param: Any) -> Fit:
    glm = Scoring(engine, family, Census.take(engine, family))
    solution = solve(glm, given_start(engine), shortcut=True)
    details: dict[str, Any] = {}
    if corr == "unstructured":
        details["times"] = np.unique(np.concatenate(engine.each(_times))).astype(float)
        if len(details["times"]) > _MOST_TIMES:
            raise DataError(
                f"corr='unstructured' takes up to {_MOST_TIMES} distinct times, and there are more. Use 'ar1'."
            )
    structure = Unstructured(details["times"]) if details else _STRUCTURES[corr]()
    details["clusters"], census = engine.each(_census, structure)
    problem = _Equations(glm, structure, census, corr_param)
    point = problem.evaluate(solution.beta, Gram.EXACT)
    if solution.outcome != Outcome.SEPARATED:
        solution = irls(problem, point, engine.options.tol, engine.options.max_iter)
    if solution.outcome == Outcome.CONVERGED:
        warn_if_exact(problem, solution, solution.point.sums.a)
    if problem.free and structure.on_edge(problem.parameter, census):
        engine.warn(
            UserWarning(
                f"The estimated correlation reached the edge of its range, and is held at {problem.parameter:.6g}. "
                f"corr={corr!r} does not describe these residuals: use another, or fix it with corr_param=."
            )
        )
    clusters = details["clusters"]
    if clusters <= problem.rank:
        engine.warn(
            UserWarning(
                f"{clusters} clusters are too few for the sandwich standard errors of {problem.rank} coefficients."
            )
        )
    cov: Any = np.full((problem.basis.size,) * 2, np.nan)
    if clusters > 1:
        cov = sandwich(engine, "cluster", problem.terms(solution.beta), solution.factor, 0).times(1 - 1 / clusters)
    return report(
        problem, solution, cov, family=(family.kernel, family.k[0]), scale=problem.scale,
        corr_param=problem.parameter, details=details,
    )  # fmt: skip
