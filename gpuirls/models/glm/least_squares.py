"""The Gaussian family with the identity link. Its loss is quadratic, so one sweep gives it at every point.

With the Gram G, and the score g and the squares S at the anchor, a step d from there has

    score = g - G d        squares = S - d'(g + score)
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpuirls.backends.request import Gram, Sums
from gpuirls.models.glm.scoring import Scoring
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.problem import Point
from gpuirls_kernels.rows.generic import Fold

_CANCELLATION = 1e-5  # squares under this share of the anchor's, times the inflation, keep too few digits


class LeastSquares(Scoring):
    _anchor: Point | None = None  # the first point that had a Gram
    _inflation = 1.0
    _held_out: tuple[Fold, Sums[Any]] | None = None  # the last fold's sums at the anchor

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        if self._anchor is None:
            point = super().evaluate(beta, gram)
            self._anchor = point if gram and point.valid else None
            return point
        anchor, step = self._anchor.sums, beta - self._anchor.beta
        score = anchor.score - anchor.known_gram @ step
        squares = anchor.squares - float(step @ (anchor.score + score))
        if squares < _CANCELLATION * self._inflation * anchor.squares:
            sums = super().evaluate(beta, Gram.NONE).sums
        else:
            sums = replace(anchor, loss=squares / 2, squares=squares, score=score)
        return Point(beta, replace(sums, gram=anchor.gram if gram else None), sums.loss, sums.squares)

    def factorize(self, point: Point) -> Factor:
        factor = super().factorize(point)
        self._inflation = np.inf if factor.by_qr else factor.inflation
        return factor

    @property
    def shares_sweeps(self) -> bool:
        return self._anchor is None and super().shares_sweeps

    def on_columns(self, kept: np.ndarray) -> Self:
        narrower = super().on_columns(kept)
        narrower._anchor = narrower._held_out = None
        return narrower

    def folded(self, fold: Fold) -> Self:
        """The rest of the rows are the whole less the fold, so a fold costs one sweep for the whole path."""
        part = super().folded(fold)
        if self._anchor:
            whole, own = self._anchor.sums, self._sums_of_fold(fold._replace(inside=1.0), self._anchor.beta)
            rest = replace(
                whole,
                squares=whole.squares - own.squares,
                score=whole.score - own.score,
                gram=whole.known_gram - own.known_gram,
            )
            part._anchor = replace(self._anchor, sums=own if fold.inside else rest)
        return part

    def _sums_of_fold(self, fold: Fold, beta: np.ndarray) -> Sums[Any]:
        if self._held_out is None or self._held_out[0] != fold:
            self._held_out = fold, self.engine.sweep(super().folded(fold).request(beta, Gram.EXACT))
        return self._held_out[1]
