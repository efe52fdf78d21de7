"""The exact end of a quantile fit.

Near the optimum, only the rows close to the fitted plane can still change sides. They go to a small linear program, in
which all the others count by their signs (Portnoy and Koenker's preprocessing). Any row that crosses is then added.

The program is the dual one. With the near rows' residuals r and design X, and the other rows' score g:

    maximize r'd   subject to   X'd = -g,   w (tau - 1) <= d <= w tau

The constraints' multipliers are the step in the coefficients.
"""

from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines, predictor, total_weight
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.solvers.factor import Factor
from gpuirls_kernels.portable.design import Combinations
from gpuirls_kernels.rows import lp

_PROBES = 64  # of the nearest rows, in the sample that estimates the band
_MOST_GROWTH = 8  # of the program, against the rows that were asked for
_MOST_PROGRAMS = 40
_TOLERANCE = 1e-10  # the tightest that HiGHS accepts
_SLACK_IN_USE = 1e-9

# A program that lacks some rows may be unbounded, so its step is kept in a box, in units of the near rows' residuals.
_BOX, _BOX_WITH_ALL_ROWS = 4, 1e4
_BOX_GROWTH = 4  # when the box alone has stopped a step


class Vertex(NamedTuple):
    beta: np.ndarray
    bound: float  # the dual objective, below which no coefficients can go


def band(engine: Engine, beta: np.ndarray, rows: int) -> float:
    """About how far from the plane the nearest `rows` rows reach."""
    if rows >= engine.rows:
        return np.inf
    sizes = np.sort(np.concatenate(engine.each(_nearest_sizes, beta, max(1, rows // _PROBES))))
    return float(sizes[:_PROBES][-1])


def finish(engine: Engine, tau: float, beta: np.ndarray, factor: Factor, rows: int) -> Vertex | None:
    """`factor` is that of X'WX. None means that too many rows are tied or cross for a linear program."""
    width, most = band(engine, beta, rows), _MOST_GROWTH * rows
    whole = engine.sweep(Request(lp.check(), beta, lp.Quantile(tau)))
    whitener = factor.full_root * factor.norms.max()  # it gives the columns a mean square of about one
    box: float = _BOX_WITH_ALL_ROWS if width == np.inf else _BOX
    near, path = np.zeros((0, 2 + len(beta))), [beta]  # each near row's residual, weight and design
    boxed_in, vertex = True, None
    for _ in range(_MOST_PROGRAMS):
        count, found = engine.each(_new_rows, path, width, most)
        if not (count or boxed_in):
            return vertex
        if len(near) + count > most:
            return None
        near = np.vstack([near, *found])
        if not count:
            box *= _BOX_GROWTH

        residual, weight, design = near[:, 0], near[:, 1], near[:, 2:]
        signs = weight * (tau - (residual < 0))
        solved = _dual_program(tau, residual, weight, design @ whitener, (whole.score - signs @ design) @ whitener, box)
        if solved is None:
            return None
        dual, white_step, boxed_in = solved
        vertex = Vertex(beta + whitener @ white_step, whole.loss + (dual - signs) @ residual)
        path.append(vertex.beta)
        engine.log("linear program", vertex.bound)
    return None


def _dual_program(
    tau: float, residual: np.ndarray, weight: np.ndarray, design: np.ndarray, other_score: np.ndarray, box: float
) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """d, the step, and whether the box stopped it. The box is slack in the constraints, at a price."""
    from scipy.optimize import linprog  # slow to import

    # The program's tolerances are absolute, so everything in it is brought to about one.
    residual_unit, weight_unit = np.abs(residual).mean() or 1.0, weight.mean()
    rows, size = design.shape
    program = linprog(
        np.concatenate([-residual / residual_unit, np.full(2 * size, box)]),
        A_eq=np.hstack([design.T, np.eye(size), -np.eye(size)]),
        b_eq=-other_score / weight_unit,
        bounds=np.vstack([np.outer(weight / weight_unit, [tau - 1, tau]), np.tile([0, np.inf], (2 * size, 1))]),
        method="highs-ds",
        options={
            "presolve": False,
            "primal_feasibility_tolerance": _TOLERANCE,
            "dual_feasibility_tolerance": _TOLERANCE,
        },
    )
    if program.status:
        return None
    dual, slack = program.x[:rows], program.x[rows:]
    return weight_unit * dual, -residual_unit * program.eqlin.marginals, slack.sum() > _SLACK_IN_USE


def _residuals(device: Device, block: Block, beta: np.ndarray) -> Array:
    return block.y - predictor(device, block, beta)


def _nearest_sizes(context: object, device: Device, block: Block, beta: np.ndarray, step: int) -> list[np.ndarray]:
    sizes = device.xp.where(total_weight(device, block) > 0, abs(_residuals(device, block, beta)), np.inf)
    return [np.sort(on_host(sizes[::step]))[:_PROBES]]


def _new_rows(
    context: object, device: Device, block: Block, path: list[np.ndarray], width: float, most: int
) -> tuple[int, list[np.ndarray]]:
    """The rows within `width` of path[0] or, given later points, those that first change sides at the last.

    It gives their number and, unless that is above `most`, their table.
    """
    xp, residual, weight = device.xp, _residuals(device, block, path[0]), total_weight(device, block)
    taken, new = xp.zeros(block.rows, bool), abs(residual) <= width
    for beta in path[1:]:
        taken |= new
        new = ~taken & ((_residuals(device, block, beta) < 0) != (residual < 0))
    rows = xp.flatnonzero(new & (weight > 0))
    if not 0 < len(rows) <= most:
        return len(rows), []
    design = np.vstack([on_host(piece) for _, piece in lines(device, block, Combinations(members=rows))])
    return len(rows), [np.column_stack([on_host(residual[rows]), on_host(weight[rows]), design])]
