"""The forcing sequence of an inexact Newton method (Dembo, Eisenstat and Steihaug, 1982): how exactly to solve each step.

Let s be a step's largest change in a row's predictor, f the share of it that the solver left as error, and c the
relative change in the weights since the Gram was formed. The step then leaves an error of about

    s (s + f + k c)

where the first term is Newton's own, and the last is that of a stale Gram, for k = `_STALE_ERROR`. There is nothing to
gain from an f or a k c far below s. So f follows the typical change of the last step, and the Gram is formed again once
k c exceeds s. When the whole error falls to the tolerance, the next step is the last, and is solved exactly.
"""

import math

from gpuirls.solvers.absorbed.predictor import Likelihood, Movement, Point
from gpuirls.solvers.absorbed.projection import EXACT, Projected
from gpuirls.solvers.problem import Facts
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow, generic

ROUGHEST, _FINEST = 3e-2, 1e-4  # shares of an early step that may be error
LAST_STEP_SLACK = 3  # times the tolerance. That step is then taken, which leaves far less.
_STALE_ERROR = 0.1  # of a step, for each unit of change in the weights since the columns were demeaned
_SLOW_FALL = 0.3  # the share of the decrement that a step leaves. Under separation it is 1 / e.
# Steps this small that have stopped shrinking are the rounding of nearly aliased columns.
_STALLED_STEPS, _STALLED_SIZE = 3, 1e-5


class ForcingSequence:
    """How much care the next step needs, from those before it.

    The score decides the answer and the Gram only the speed. So the columns are demeaned afresh only when their old
    Gram has begun to hold the steps back, and for the last step, which gives the standard errors.
    """

    def __init__(self, facts: Facts, tol: float, staleness: float = 1.0) -> None:
        self._facts, self._tol = facts, tol
        self.share = EXACT if facts.linear else ROUGHEST  # of the step, that may be error
        self._staleness = staleness  # about the relative change in the weights, since the columns were demeaned
        self._sizes: list[float] = []  # each step's largest change in a row's predictor, in units
        self._decrements: list[float] = []

    @property
    def is_exact(self) -> bool:
        return self.share == EXACT

    @property
    def has_settled(self) -> bool:
        earlier, latest = self._sizes[:-_STALLED_STEPS], self._sizes[-_STALLED_STEPS:]
        has_stalled = bool(earlier) and min(earlier) <= min(latest) and latest[-1] <= _STALLED_SIZE
        return latest[-1] <= LAST_STEP_SLACK * self._tol or has_stalled

    def row_of(self, likelihood: Likelihood) -> Code[AnyRow]:
        """Gives the row function for the next step, which has the observed curvature unless the step is the last.

        In a small group the expected curvature may be far from the true one, and the slowest group sets the rate.
        """
        is_enough = self._facts.newton or self.is_exact
        return likelihood.row if is_enough else generic.observed_curvature(likelihood.row, self._facts.eta_unit)

    def renews_columns(self) -> bool:
        """Tells whether the next step should demean the columns again, and if so counts them as fresh."""
        is_slow = len(self._decrements) > 1 and self._decrements[-1] > _SLOW_FALL * self._decrements[-2]
        holds_back = _STALE_ERROR * self._staleness > min([1.0, *self._sizes[-1:]])
        renews = self.is_exact or is_slow or holds_back
        self._staleness = 0.0 if renews else self._staleness
        return renews

    def note(self, point: Point, projected: Projected, movement: Movement, unit: float) -> None:
        """Sets the next step's forcing term from this one. Changes in the predictor are measured in `unit`."""
        size, typical = movement.largest / unit, math.sqrt(projected.explained / point.weight_sums.total)
        self._sizes.append(size)
        self._decrements.append(projected.explained)
        left = size * (size + self.share + _STALE_ERROR * self._staleness)  # by this step: its square, and its errors
        is_near = self._facts.linear or left <= LAST_STEP_SLACK * self._tol or size <= _STALLED_SIZE
        self.share = EXACT if is_near else min(max(typical / unit, _FINEST), ROUGHEST)
        self._staleness += typical / (self._facts.eta_unit or point.eta_size or math.inf)
