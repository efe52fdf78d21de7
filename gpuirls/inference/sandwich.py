"""Heteroskedasticity- and cluster-robust covariances, as in R's sandwich package.

    V = B M B,   where B is the inverse Gram and M = sum of (score x)(score x)'

The sum is over rows, or over clusters of their totals. HC2 and HC3 divide a row's term by 1 - h and by (1 - h)^2, for
its leverage h. M is kept in the coordinates that whiten the Gram. If that took QR, the rows are whitened before they
are summed, so that M keeps its digits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuirls.backends.dense import gram_by_lines, sums_of_terms
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.inference.clusters import Bread, cluster_meat
from gpuirls.options import PerRow
from gpuirls.solvers import leverage
from gpuirls.solvers.factor import Factor, Sandwich
from gpuirls.solvers.qr import RowTerms
from gpuirls_kernels.rows import generic

KINDS = ("model", "HC0", "HC1", "HC2", "HC3", "cluster")
_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
_NEARLY_ONE = 1e-8  # a leverage this close to one leaves only rounding in the residual


class CovarianceType(NamedTuple):
    """The kind of standard errors."""

    kind: str = "model"
    small_sample: bool = False

    @classmethod
    def of(cls, cov: str, groups: PerRow, small_sample: bool | None, absorbs: bool = False) -> "CovarianceType":
        is_clustered = choice("cov", cov, KINDS) == "cluster"
        if is_clustered != (groups is not None):
            raise DataError("cov='cluster' and groups= go together: give both, or neither.")
        if not isinstance(small_sample, bool | np.bool_ | None):
            raise DataError(f"small_sample must be True or False, not {small_sample!r}.")
        if small_sample and not is_clustered:
            raise DataError("small_sample=True goes with cov='cluster'. For unclustered rows, cov='HC1' is its like.")
        return cls(cov, is_clustered and (absorbs if small_sample is None else bool(small_sample)))

    @classmethod
    def without_leverages(cls, cov: str, groups: PerRow, small_sample: bool | None, model: str) -> "CovarianceType":
        """Checks the options of a model that has no leverages."""
        errors = cls.of(cov, groups, small_sample)
        if errors.needs_leverages:
            raise DataError(f"cov={cov!r} needs leverages, which {model} does not have. Use 'HC0' or 'HC1'.")
        return errors

    @property
    def needs_leverages(self) -> bool:
        return self.kind in _LEVERAGE_POWERS

    @property
    def settings_unless_usual(self) -> dict[str, str | bool]:
        """A checkpoint is matched by its settings, and one from before a model took `cov` has none for it."""
        return {} if self.kind == "model" else self.settings

    @property
    def settings(self) -> dict[str, str | bool]:
        return {"cov": self.kind, "small_sample": True} if self.small_sample else {"cov": self.kind}


def degrees_of_freedom_gain(nobs: float, parameters: int) -> float:
    return nobs / (nobs - parameters) if nobs > parameters else np.nan


def sandwich(
    engine: Engine,
    errors: CovarianceType,
    terms: TermsFunction,
    bread: Factor,
    nobs: float,
    hat: Factor | None = None,
    absorbed: int = 0,
) -> Sandwich:
    """`absorbed` coefficients count beside the bread's.

    `hat` gives the leverages, where the bread is not the Gram of the weights in `terms`.
    """
    root, kind, clustering = bread.full_root, errors.kind, None
    if kind == "cluster":
        meat, clustering = cluster_meat(engine, terms, Bread.of(engine, bread), one_factor=errors.small_sample)
    elif not errors.needs_leverages and isinstance(terms, RowTerms) and not bread.by_qr:
        meat = engine.backend.congruence(root, _meat_by_sweep(engine, terms))
    else:
        power, hat_root = _LEVERAGE_POWERS.get(kind, 0), (hat or bread).full_root
        meat, alone = engine.each(_row_meat, terms, root, bread.by_qr, power, hat_root)
        meat = meat if bread.by_qr else engine.backend.congruence(root, meat)
        if alone:
            engine.warn(UserWarning(f"{kind} is undefined, because {alone:,} rows have leverage 1. HC1 is not."))
            meat = meat * np.nan
    engine.log("sandwich")
    return with_factors(Sandwich(root, meat, clustering=clustering), errors, nobs, bread.rank + absorbed)


def with_factors(plain: Sandwich, errors: CovarianceType, nobs: float, parameters: int) -> Sandwich:
    """For K parameters, HC1 has the factor N / (N - K), and small samples have fixest's (N - 1) / (N - K)."""
    if errors.small_sample and plain.clustering:
        gain = degrees_of_freedom_gain(nobs, parameters) * (nobs - 1) / nobs
        return plain.times(gain)._replace(df=min(plain.clustering.counts.values()) - 1)
    return plain.times(degrees_of_freedom_gain(nobs, parameters)) if errors.kind == "HC1" else plain


def _meat_by_sweep(engine: Engine, terms: RowTerms) -> np.ndarray:
    row = generic.outer_product(terms.row, times_extra=False)
    return engine.sweep(replace(terms.request, row=row, gram=Gram.EXACT, repeated=False)).known_gram


def _row_meat(
    context: object,
    device: Device,
    block: Block,
    terms: TermsFunction,
    root: np.ndarray,
    by_qr: bool,
    power: int,
    hat_root: np.ndarray,
) -> tuple[np.ndarray, int]:
    """It is whitened only `by_qr`. It comes with the number of rows of leverage one."""
    score, curvature = terms(context, device, replace(block, freq=None))  # each repeat is a row of its own
    repeats = 1.0 if block.freq is None else block.freq
    weight, alone = repeats * score**2, 0
    if power:
        remainder = 1 - leverage.scores(device, block, curvature, hat_root)
        alone = int(((remainder < _NEARLY_ONE) * (repeats > 0)).sum())
        weight /= device.xp.maximum(remainder, _NEARLY_ONE) ** power
    if by_qr:
        return gram_by_lines(device, block, weight, root), alone
    return sums_of_terms(device, block, None, weight, Gram.EXACT).known_gram, alone
