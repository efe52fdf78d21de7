"""A small, well-behaved GLM on one process, with no engine. Anything else is left to the engine, which diagnoses it."""

import time

import numpy as np

from gpuirls.backends.cpu.direct import Direct
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.engine.engine import Record, Stage
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.report import statistics_of
from gpuirls.models.glm.response import summary_by
from gpuirls.options import Options
from gpuirls.results.fit import Fit
from gpuirls.results.values import Inner
from gpuirls_kernels.rows import glm
from gpuirls_kernels.rows.links import LINKS

_LOOSEST_TOL = Options.tol  # a step costs too little to be worth sparing
_LARGEST_INFLATION = 1e4  # of a variance
_LONGEST_LAST_STEP = 1e-6  # in any row's eta. Under separation the steps stay long, though they gain nothing.
_LEAST_NOISE = 1e-10  # the residuals' squares over the fitted values'. A fit that is nearer exact needs care.


def fit_directly(family: Family, block: Block, layout: Layout, options: Options, record: Record) -> Fit | None:
    """For a design with an intercept."""
    columns = np.array(block.dense(layout).T, order="C")
    is_dense = layout.order < layout.columns  # only those may be shifted, as in a `Basis`
    shift = np.where(is_dense, columns.sum(axis=1) / block.rows, 0.0)
    columns -= shift[:, None]
    direct, size = Direct(block, columns), len(columns)
    response = summary_by(direct.response_sums, family, tries_table=False)
    if response is None or response.nobs <= size:
        return None

    opening, row = glm.start(family.kernel, family.link), glm.fit(family.kernel, family.link)
    found = direct.irls(opening, Request(row, shift, family.parameters), min(options.tol, _LOOSEST_TOL))
    null = found and direct.irls(opening, Request(row, shift[:1], family.parameters), _LOOSEST_TOL)
    if not (found and null):
        return None
    inverse, sums = found.root @ found.root.T, found.sums
    inflations = inverse.diagonal() * found.diagonal  # zero for a column that was passed over
    if not (inflations.min() > 0 and inflations.max() < _LARGEST_INFLATION):
        return None
    if LINKS[family.link].vanishes and np.abs(found.step @ columns).max() > _LONGEST_LAST_STEP:
        return None
    # Columns that lie far from zero carry rounding in proportion.
    if sums.squares < _LEAST_NOISE * (found.diagonal + shift**2 * found.diagonal[0]) @ found.beta**2:
        return None
    if (found.diagonal < _LEAST_NOISE * shift**2 * found.diagonal[0]).any():  # a constant, but for rounding
        return None

    params, df_resid = found.beta, sums.count - size
    params[0] -= params @ shift
    scale = 1.0 if family.fixed_dispersion else sums.squares / df_resid
    inverse_gram = Symmetric(meat=inverse)
    covariance = Covariance(inverse_gram, scale, shift, np.ones(size, bool))
    deviances = response.deviance(sums.loss), response.deviance(null.sums.loss)
    seconds = (time.perf_counter() - record.clock) / len(found.losses)
    record.history += [Stage("irls", loss, seconds) for loss in found.losses]
    return Fit(
        names=layout.names,
        params=params,
        nobs=sums.count,
        df_resid=df_resid,
        converged=True,
        n_iter=len(found.losses),
        _inner=Inner(layout, covariance, inverse_gram, not family.fixed_dispersion, family.for_rows),
        **statistics_of(family, response, deviances, size, scale, free_theta=False),
    )
