"""The exact end of a quantile fit.

Near the optimum, only the rows close to the fitted plane can still change sides. They go to a small linear program, in
which all the others count by their signs (Portnoy and Koenker's preprocessing). Any row that crosses is then added.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines, predictor, total_weight
from gpuirls.backends.protocol import Device, Request
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.solvers.factor import Factor
from gpuirls_kernels.code import Code

SIGNS = Code("rows.lp.signs")
_PROBES = 64


def _residuals(device: Device, block: Block, beta: np.ndarray) -> Array:
    return block.y - predictor(device, block, beta)


def _nearest(context: Any, device: Device, block: Block, beta: np.ndarray, step: int) -> list[np.ndarray]:
    sizes = device.xp.where(total_weight(device, block) > 0, abs(_residuals(device, block, beta)), np.inf)
    return [np.sort(on_host(sizes[::step]))[:_PROBES]]


def band(engine: Engine, beta: np.ndarray, rows: int) -> float:
    """About how far from the plane the nearest `rows` rows reach."""
    if rows >= engine.rows:
        return np.inf
    sizes = np.sort(np.concatenate(engine.each(_nearest, beta, max(1, rows // _PROBES))))
    return float(sizes[:_PROBES][-1])


def _collect(
    context: Any, device: Device, block: Block, path: list[np.ndarray], width: float, most: int
) -> tuple[int, list[Any]]:
    """The rows within `width` of path[0] or, given later points, those that first change sides at the last."""
    xp, residual, weights = device.xp, _residuals(device, block, path[0]), total_weight(device, block)
    taken, new = xp.zeros(block.rows, bool), abs(residual) <= width
    for beta in path[1:]:
        taken |= new
        new = ~taken & ((_residuals(device, block, beta) < 0) != (residual < 0))
    rows = xp.flatnonzero(new & (weights > 0))
    if not 0 < len(rows) <= most:
        return len(rows), []
    design = np.vstack([on_host(piece) for _, piece in lines(device, block, len(rows), members=rows)])
    return len(rows), [np.column_stack([on_host(residual[rows]), on_host(weights[rows]), design])]


@dataclass(frozen=True)
class Vertex:
    beta: np.ndarray
    bound: float  # the dual objective, below which no coefficients can go


def finish(engine: Engine, tau: float, beta: np.ndarray, factor: Factor, rows: int) -> Vertex | None:
    """`factor` is that of X'WX. None means that too many rows are tied or cross for a linear program."""
    from scipy.optimize import linprog

    width, most, path = band(engine, beta, rows), 8 * rows, [beta]
    sums = engine.sweep(Request(SIGNS, beta, (tau,)))
    table, size, reach = np.zeros((0, 2 + len(beta))), len(factor.root), 1.0
    mean_weight = factor.norms.max() ** 2 / engine.rows
    slack, vertex = True, None
    for _ in range(40):
        count, found = engine.each(_collect, path, width, most)
        if not (count or slack):
            return vertex
        if len(table) + count > most:
            return None
        table = np.vstack([table, *found])
        residual, weight = table[:, 0], table[:, 1]
        signs = weight * (tau - (residual < 0))
        # The program's tolerances are absolute, so everything in it is brought to about one.
        unit, heavy = np.abs(residual).mean() or 1.0, weight.mean()
        whiten = factor.colour(np.eye(size)) * np.sqrt(mean_weight * engine.rows)
        white, rest = table[:, 2:] @ whiten, (sums.score - signs @ table[:, 2:]) @ whiten / heavy
        # Slack in the dual is a box round the step, which keeps a program that lacks some rows bounded.
        reach *= 4 if slack and not count else 1
        program = linprog(
            np.concatenate([-residual / unit, np.full(2 * size, reach * (1e4 if width == np.inf else 4))]),
            A_eq=np.hstack([white.T, np.eye(size), -np.eye(size)]),
            b_eq=-rest,
            bounds=np.vstack([np.outer(weight / heavy, [tau - 1, tau]), np.tile([0, np.inf], (2 * size, 1))]),
            method="highs-ds",
            options={"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if program.status:
            return None
        dual, slack = heavy * program.x[: len(table)], program.x[len(table) :].sum() > 1e-9
        vertex = Vertex(beta - unit * whiten @ program.eqlin.marginals, sums.loss + (dual - signs) @ residual)
        path.append(vertex.beta)
        engine.log("linear program", vertex.bound)
    return None
