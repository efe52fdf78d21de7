"""Weighted least squares of the pieces' target on the slopes and the effects, by Frisch, Waugh and Lovell's theorem.

The effects are taken out of the target and of each column of X, and the slopes are solved for on what is left. The
columns' effects are kept from one problem to the next, so once the weights have settled they cost no more steps.
The target is column 0, in the place of the intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, dot, on_host
from gpuirls.backends import dense
from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.engine.panel import DemeanedRows, Panel, least_squares_terms
from gpuirls.engine.piece import Piece
from gpuirls.solvers.absorbed.conjugate import Progress, conjugate_gradients
from gpuirls.solvers.absorbed.laplacian import SharedSystem
from gpuirls.solvers.aliasing import ALIAS_TOLERANCE
from gpuirls.solvers.factor import Factor, cholesky, from_triangle
from gpuirls.solvers.qr import weighted_triangle
from gpuirls_kernels.portable.design import Combinations

EXACT = 1e-9  # of what is left of a column: an error that no standard error shows
_ROUNDING = 1e-13  # of a column's length, below which its effects cannot be resolved
_ABSORBED = 1e-9  # a column that keeps less of its centred length lies in the span of the effects and earlier columns
_WORKING_FLOOR = 1e-3  # of that, for a column to be lost under later weights
_CANCELLATION = 1e-6  # squares that have fallen by more than this are measured again, on the rows
# The error that rough effects leave in the Gram's weakest direction is their share squared, times the inflation.
_ROUGH_GRAM = 5e-3
_ILL_CONDITIONED_INFLATION = 1e4  # beyond which every step has exact effects
_WORST_LEVEL = 100  # times the allowed error, in any one level's mean residual
_MOST_ROUNDS = 4


class LevelWeights(NamedTuple):
    """The sums of the weights that the pieces hold."""

    by_level: np.ndarray
    total: float


class Accuracy(NamedTuple):
    share: float  # of the answer, that its error may be
    enough: float  # an error of this size in each row's fitted value does not matter


class Coefficients(NamedTuple):
    """The slopes, and the effects of every factor but the largest, whose own stay with their rows."""

    beta: np.ndarray  # in the solver's basis, with zero for the intercept
    shared: np.ndarray

    def plus(self, length: float, step: "Coefficients") -> "Coefficients":
        return Coefficients(self.beta + length * step.beta, self.shared + length * step.shared)


class Projected(NamedTuple):
    """The fitted values are in the pieces' `step`, and the groups' effects in their `effects_step`."""

    coefficients: Coefficients
    factor: Factor  # of the Gram of what the effects leave of X
    explained: float  # the target's weighted product with the fitted values, which is Newton's decrement
    converged: bool


class Projection:
    def __init__(self, panel: Panel) -> None:
        self._panel, self._system, self._basis = panel, SharedSystem(panel), panel.engine.basis
        self.effects = panel.zeros(self._basis.size)  # the shared factors' part of each column
        self.allowed = np.arange(self._basis.size) > 0  # the columns that are not aliased
        self._mean_squares: np.ndarray | None = None  # of the columns, under the first weights
        self.is_ill_conditioned = False  # some column is nearly aliased, so rough answers would be useless
        self._inflation = 1.0  # of the last Gram
        self._last: tuple[Factor, float] | None = None  # with the total weight that it had
        # Gives the slopes from the reduced Gram's factor and score. Bounds or a penalty put their own in its place.
        self.slopes: Callable[[Factor, np.ndarray], np.ndarray] = Factor.solve
        self.score = np.zeros(self._basis.size)  # the last that they were given
        self._by_group_sums = self._basis.size > self._basis.dense and not panel.factors.shared

    def solve(self, weight_sums: LevelWeights, accuracy: Accuracy) -> Projected:
        """The first problem settles which columns are aliased."""
        is_first = self._mean_squares is None
        self._system.reweigh(weight_sums.by_level)
        self.effects[:, 0] = 0.0
        for _ in range(_MOST_ROUNDS):
            was_ill_conditioned = self.is_ill_conditioned
            gram, cancelled, converged = self._reduced_gram(weight_sums, accuracy)
            floor = self._floor(weight_sums) * (1.0 if is_first else _WORKING_FLOOR)
            # A column that has shrunk to its floor needs no more digits.
            informed = self.allowed & (cancelled | (gram.diagonal() > floor**2))
            factor = cholesky(gram, informed, floor, self._panel.engine.backend.inverse_root)
            is_rough = factor.inflation * self._column_share(accuracy) ** 2 > _ROUGH_GRAM
            self.is_ill_conditioned |= factor.is_doubtful(informed) or is_rough or bool(cancelled.any())
            if not converged or (was_ill_conditioned == self.is_ill_conditioned and not cancelled.any()):
                break
        if factor.is_doubtful(informed):
            triangle = weighted_triangle(DemeanedRows(self._panel, self.effects), least_squares_terms)
            factor = from_triangle(triangle, informed, floor)
        if is_first:
            self.is_ill_conditioned &= factor.inflation > _ILL_CONDITIONED_INFLATION and accuracy.share > EXACT
            self.allowed = factor.keep

        self._last, self._inflation = (factor, weight_sums.total), factor.inflation
        return self._fitted(factor, gram[:, 0], converged)

    def solve_target(self, weight_sums: LevelWeights, accuracy: Accuracy) -> Projected:
        """The same, but the columns keep their effects and their Gram, so it is exact only if the weights are the same.

        Before any `solve`, it fits the effects alone.
        """
        self._system.reweigh(weight_sums.by_level)
        sums, score = self._panel.by_level(_demeaned_score, self._panel.zeros(1), self._last is not None)
        converged = True
        if self._panel.factors.shared:
            goal = self._goal(sums, np.zeros(1), weight_sums, accuracy)
            self.effects[:, :1], _, converged = conjugate_gradients(self._system, sums, goal)
        if self._last is None:
            size = self._basis.size
            return self._fitted(Factor.of_nothing(np.zeros(size)), np.zeros(size), converged)
        factor, total = self._last
        return self._fitted(factor.scaled(weight_sums.total / total), score - sums[:, 0] @ self.effects, converged)

    def reconsider_aliasing(self) -> None:
        """Makes the next problem settle again which columns are aliased, as rows have been dropped."""
        self._mean_squares = None

    def _fitted(self, factor: Factor, score: np.ndarray, converged: bool) -> Projected:
        self.score, beta = score, self.slopes(factor, score)
        shared = self.effects[:, 0] - self.effects @ beta
        _, explained = self._panel.by_level(_fit_groups, shared, beta)
        return Projected(Coefficients(beta, shared), factor, max(explained, 0.0), converged)

    def _column_share(self, accuracy: Accuracy) -> float:
        """Of what is left of a column, that may be error. The groups' means alone are always exact."""
        if self.is_ill_conditioned or not self._panel.factors.shared:
            return _ROUNDING
        return min(accuracy.share, max(accuracy.share / self._inflation**0.5, EXACT))

    def _lengths(self, weight_sums: LevelWeights) -> np.ndarray:
        assert self._mean_squares is not None
        return np.sqrt(self._mean_squares * weight_sums.total)

    def _floor(self, weight_sums: LevelWeights) -> np.ndarray:
        """Data are rounded in proportion to their uncentred size."""
        shift = np.abs(self._basis.scaled_shift) * np.sqrt(weight_sums.total)
        return _ABSORBED * self._lengths(weight_sums) + ALIAS_TOLERANCE * shift

    def _reduced_gram(self, weight_sums: LevelWeights, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray, bool]:
        """The Gram of what the effects leave of the columns, a mask of those that it has too few digits for, and
        whether the effects were found.

        A pass gives the Gram G and the levels' sums R at the effects so far. After a change C that leaves the sums at
        R*, the Gram is  G - C'R - R*'C.
        """
        if self._by_group_sums and not self.is_ill_conditioned:
            whole, between = self._panel.each(_grams_by_group_sums)
            gram, before, converged = whole - between, whole.diagonal(), True
        else:
            sums, (gram, whole) = self._panel.by_level(_demeaned_gram, self.effects, self._mean_squares is None)
            before, converged = gram.diagonal().copy(), True
        if self._mean_squares is None:
            self._mean_squares = whole.diagonal() / weight_sums.total
        if self._panel.factors.shared:
            change, left, converged = conjugate_gradients(
                self._system, sums, self._goal(sums, before, weight_sums, accuracy)
            )
            self.effects += change
            gram = gram - change.T @ sums - left.T @ change
            gram = (gram + gram.T) / 2
        measurable = before > (_ROUNDING * self._lengths(weight_sums)) ** 2 / _CANCELLATION
        return gram, self.allowed & measurable & (gram.diagonal() < _CANCELLATION * before), converged

    def _goal(self, sums: np.ndarray, squares: np.ndarray, weight_sums: LevelWeights, accuracy: Accuracy) -> "_Goal":
        floors = np.full(len(squares), accuracy.enough**2 * weight_sums.total)
        if len(squares) > 1:
            floors[1:] = np.where(self.allowed, (_ROUNDING * self._lengths(weight_sums)) ** 2, np.inf)[1:]
        shares = self._system.level_shares
        worst_level = _WORST_LEVEL * max(accuracy.enough, accuracy.share * np.abs(sums[:, 0] * shares).max())
        return _Goal(self._column_share(accuracy), accuracy.share, squares, floors, shares, worst_level)


@dataclass(frozen=True)
class _Goal:
    """When the effects of each column are near enough. Each test is of the residual, and never of a change."""

    column_share: float  # of what is left of a column
    target_share: float  # of what the effects explain of the target
    squares: np.ndarray  # of the columns, at the start
    floors: np.ndarray
    level_shares: np.ndarray
    worst_level: float  # a level of little weight hides in a sum of squares

    def __call__(self, progress: Progress) -> np.ndarray:
        remaining = np.maximum(self.squares - progress.gained, _CANCELLATION**2 * self.squares)
        allowed = self.column_share**2 * remaining
        allowed[0] = self.target_share**2 * progress.gained[0]
        solved = progress.left <= np.maximum(allowed, self.floors)
        solved[0] = solved[0] and np.abs(progress.residuals[:, 0] * self.level_shares).max() <= self.worst_level
        return solved


def _gram_of_lines(piece: Piece, lines: Array) -> np.ndarray:
    size = piece.device.basis.size
    plain = piece.device.with_basis(Basis.plain(size))
    return dense.sums_of_terms(plain, Block(lines[:, :size]), None, piece.weights.get(), Gram.EXACT).known_gram


def _demeaned_gram(piece: Piece, effects: Array, sums: Array, with_whole: bool) -> tuple[np.ndarray, np.ndarray | None]:
    lines = piece.columns()
    whole = (
        dense.sums_of_terms(piece.device, piece.block(), None, piece.weights.get(), Gram.EXACT).gram
        if with_whole
        else None
    )
    piece.demean(effects, lines, sums)
    return _gram_of_lines(piece, lines), whole


def _demeaned_score(piece: Piece, zeros: Array, sums: Array, with_columns: bool) -> np.ndarray | None:
    target = piece.target.get().copy()
    piece.demean(zeros, target.reshape(-1, 1), sums)
    if not with_columns:
        return None
    return dense.sums_of_terms(piece.device, piece.block(), piece.weights.get() * target, None, Gram.NONE).score


def group_totals(piece: Piece, device: Device, block: Block, weights: Array) -> Array:
    """Each group's weighted sum of the design's rows."""
    by_group = Combinations(piece.levels.bounds.get(), None, weights)
    return device.xp.concatenate([totals for _, totals in dense.lines(device, block, by_group)])


def _grams_by_group_sums(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """With one factor, sparse columns can stay sparse: the Gram within the groups is the whole less that between them."""
    weights, target = piece.weights.get(), piece.target.get()
    sums = dense.sums_of_terms(piece.device, piece.block(), weights * target, weights, Gram.EXACT)
    whole, totals = sums.known_gram, group_totals(piece, piece.device, piece.block(), weights)
    whole[0], whole[:, 0], totals[:, 0] = sums.score, sums.score, piece.levels.group_sums(weights, target)
    whole[0, 0] = dot(weights * target, target)
    return whole, on_host((totals.T * piece.shares.get()) @ totals)


def _fit_groups(piece: Piece, shared: Array, sums: Array, beta: np.ndarray) -> float:
    """Each group's effect is its mean of what the rest leaves of the target."""
    levels, weights, target = piece.levels, piece.weights.get(), piece.target.get()
    fitted = dense.predictor(piece.device, replace(piece.block(), offset=None), beta)
    levels.add_effects(levels.shared_codes, shared, fitted)
    effects = levels.group_sums(weights, target - fitted) * piece.shares.get()
    levels.add_effects(levels.group_codes, effects, fitted)
    if piece.has_idle_rows:
        fitted *= piece.counts() > 0
    piece.step.set(fitted)
    piece.effects_step.set(effects)
    return dot(weights * target, fitted)
