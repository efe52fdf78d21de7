"""What a batch has found, as arrays. A member becomes a `Fit` only when it is asked for."""

from dataclasses import dataclass, replace

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import Members
from gpuirls.backends.request import Gram
from gpuirls.design.dependence import Dependence
from gpuirls.engine.engine import Engine
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.report import statistics_of
from gpuirls.models.glm.response import ResponseSummary
from gpuirls.models.glm_many.scoring import Scored, score
from gpuirls.results.fit import Fit
from gpuirls.results.values import Inner
from gpuirls.solvers.batch import batches
from gpuirls.solvers.batch.factor import diagonals, null_vectors
from gpuirls_kernels.rows import generic

COVARIANCES = ("model", "HC0", "HC1")  # that a batch can give


@dataclass(frozen=True)
class Estimates:
    """Each array has a line for each member. Matrices are centred as a `Covariance`'s are, in the user's units."""

    family: Family
    basis: Basis
    settled: np.ndarray  # the others' lines hold nothing of use
    params: np.ndarray
    inverse_grams: np.ndarray
    covariances: np.ndarray
    scales: np.ndarray
    shapes: np.ndarray
    responses: np.ndarray  # the members of a `ResponseSummary`
    losses: np.ndarray  # the model's, and the null model's
    iterations: np.ndarray
    null_vectors: np.ndarray  # of the members that have aliased columns, which `deficient` numbers
    in_use: np.ndarray  # and their columns that are not all zero
    deficient: np.ndarray

    @property
    def nobs(self) -> np.ndarray:
        return self.responses[:, ResponseSummary._fields.index("nobs")]

    @property
    def df_resid(self) -> np.ndarray:
        return self.nobs - np.isfinite(self.params).sum(axis=1)

    @property
    def bse(self) -> np.ndarray:
        variances, intercept = diagonals(self.covariances).copy(), np.eye(self.basis.size)[0] - self.basis.shift
        variances[:, 0] = self.covariances @ intercept @ intercept
        return np.where(np.isnan(self.params), np.nan, np.sqrt(np.maximum(variances, 0.0)))

    def fit(self, member: int) -> Fit:
        family, basis, params = self.family, self.basis, self.params[member].copy()
        response, known = ResponseSummary(*self.responses[member].tolist()), ~np.isnan(params)
        family = replace(family, shape=float(self.shapes[member])) if family.free_theta else family
        loss, null_loss = self.losses[member].tolist()
        deviances, rank = (response.deviance(loss), response.deviance(null_loss)), int(known.sum())
        dependence = None
        for at in np.flatnonzero(self.deficient == member) if rank < len(known) else ():
            dependence = Dependence.of(self.null_vectors[at][:, ~known], self.in_use[at], basis.shift, basis.scale)
        return Fit(
            names=basis.layout.names,
            params=params,
            nobs=response.nobs,
            df_resid=response.nobs - rank,
            converged=True,
            n_iter=int(self.iterations[member]),
            _inner=Inner(
                basis.layout,
                Covariance(Symmetric(meat=self.covariances[member]), 1.0, basis.shift, known),
                Symmetric(meat=self.inverse_grams[member]),
                student=not family.fixed_dispersion,
                family=family.for_rows,
                dependence=dependence,
            ),
            **statistics_of(family, response, deviances, rank, float(self.scales[member]), self.family.free_theta),
        )


def estimate(engine: Engine, family: Family, cov: str, members: Members, count: int) -> list[Estimates]:
    """The members in order, a batch at a time."""
    engine.count_observations()  # whose sweep checks the rows, wherever they are
    return [
        _estimates(score(engine, family, members.take(which), len(which)), family, cov)
        for which in batches(engine, count, "fits")
    ]


def _estimates(scored: Scored, family: Family, cov: str) -> Estimates:
    batch, fit, allowed = scored.batch, scored.fit, scored.allowed
    basis, count = batch.engine.basis, len(fit.beta)
    df_resid = fit.sums.count - allowed.sum(axis=1)
    scales = np.ones(count) if family.fixed_dispersion else fit.sums.squares / df_resid

    inverse = fit.roots @ fit.roots.transpose(0, 2, 1)
    if cov == "model":
        covariances = inverse * scales[:, None, None]
    else:
        meat = replace(batch, row=generic.outer_product(batch.row, times_extra=False)).sums(fit.beta, Gram.EXACT).gram
        covariances = inverse @ meat @ inverse * ((fit.sums.count / df_resid)[:, None, None] if cov == "HC1" else 1.0)

    units, deficient = np.outer(basis.scale, basis.scale), np.flatnonzero(~allowed.all(axis=1))
    return Estimates(
        family,
        basis,
        settled=scored.settled & (df_resid > 0),
        params=np.where(allowed, basis.to_user(fit.beta), np.nan),
        inverse_grams=inverse * units,
        covariances=covariances * units,
        scales=scales,
        shapes=np.broadcast_to(batch.parameters[0], count),
        responses=scored.responses,
        losses=np.column_stack([fit.least_loss, scored.null_loss]),
        iterations=fit.iterations,
        null_vectors=null_vectors(fit.sums.gram[deficient], fit.roots[deficient]),
        in_use=diagonals(fit.sums.gram[deficient]) > 0,
        deficient=deficient,
    )
