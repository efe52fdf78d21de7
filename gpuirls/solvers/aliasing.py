"""Finding the columns that earlier ones explain, which R calls aliased."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.request import Gram, prior_weights
from gpuirls.design.dependence import Dependence
from gpuirls.engine.engine import Engine
from gpuirls.solvers.factor import TRUSTED_INFLATION, Factor, cholesky, from_triangle
from gpuirls.solvers.qr import RowTerms, weighted_triangle

ALIAS_TOLERANCE = 1e-11  # as in R's glm: the share of a column's length that earlier columns must leave unexplained
REFINEMENTS = 4  # each gains at least the nine digits that a trusted Cholesky keeps


def alias_floor(gram: np.ndarray, basis: Basis) -> np.ndarray:
    """The smallest pivot of a column that is not aliased, for a Gram or a stack of them.

    Data are rounded in proportion to their uncentred size. With the shift m, and the intercept in column 0, that is

        |x + m|^2 = G_jj + 2 m G_0j + m^2 G_00
    """
    shift, first = basis.scaled_shift, gram[..., 0, :]
    if gram.shape[-1] > basis.size:  # the model's own parameters follow
        shift = np.pad(shift, (0, gram.shape[-1] - basis.size))
    return ALIAS_TOLERANCE * np.sqrt(np.abs(gram.diagonal(0, -2, -1) + shift * (2 * first + shift * first[..., :1])))


def random_mix(suspects: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Of the suspect columns, in units of the floor, so that a residual of one is on the threshold."""
    mix = np.zeros(suspects.shape)
    mix[suspects] = np.random.default_rng(0).uniform(1, 2, suspects.sum()) / floor[suspects]
    return mix


def find_aliased(engine: Engine, among: np.ndarray | None = None, gram: np.ndarray | None = None) -> np.ndarray:
    """A mask of the aliased columns. Only the prior weights count, so it is the same from every start.

    A predictor that has only some of the columns looks `among` those. `gram` is X'WX, if that is known.
    """
    basis = engine.basis
    request = prior_weights(basis.size, Gram.EXACT)
    gram = engine.sweep(request).known_gram if gram is None else gram
    among = np.ones(basis.size, bool) if among is None else among
    floor, not_empty = alias_floor(gram, basis), gram.diagonal() > 0
    factor = cholesky(gram, among, floor, engine.backend.inverse_root)

    if factor.inflation <= TRUSTED_INFLATION and _are_aliased(engine, factor, among & ~factor.keep & not_empty, floor):
        keep, null_vectors = factor.keep, factor.null_vectors(gram)
    else:
        triangle = weighted_triangle(engine, RowTerms(replace(request, gram=Gram.NONE)), gram)
        keep = from_triangle(triangle, among, floor).keep
        null_vectors = np.eye(basis.size)[:, ~keep]
        if keep.any() and not keep.all():
            null_vectors[keep] = -np.linalg.lstsq(triangle[:, keep], triangle[:, ~keep], rcond=0)[0]
    if (among & ~keep).any():
        engine.record.dependence = Dependence.of(null_vectors[:, among[~keep]], not_empty, basis.shift, basis.scale)
    return among & ~keep


def _are_aliased(engine: Engine, factor: Factor, suspects: np.ndarray, floor: np.ndarray) -> bool:
    """Regresses a random mix of the suspects on the other columns, against the rows themselves.

    If nothing is left over, all of them are aliased, and a few sweeps have done the work of a QR.
    """
    if not suspects.any():
        return True
    mix = random_mix(suspects, floor)
    for _ in range(REFINEMENTS):
        sums = engine.sweep(replace(prior_weights(len(mix)), beta=mix))
        if sums.squares <= 1:
            return True
        mix = mix + factor.solve(sums.score)
    return False
