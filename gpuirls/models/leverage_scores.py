"""Statistical leverage, without a fit."""

import functools
from typing import Unpack

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import prior_weights
from gpuirls.design.block import Block
from gpuirls.design.keys.draws import with_uniform_draws
from gpuirls.design.local_rows import Response
from gpuirls.engine.engine import Engine, Local
from gpuirls.errors import choice, number, whole
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import refuse
from gpuirls.fitting.run import execute
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, TableLike
from gpuirls.ranks import add
from gpuirls.solvers import leverage
from gpuirls.solvers.qr import RowTerms
from gpuirls.workers import over_dask

_REFUSED = ("offset", "start", "checkpoint", "freq_weights")


@with_common_options(without=_REFUSED, defaults={"intercept": False})
@over_dask(in_order=lambda arguments: True, by_row=True)
def leverage_scores(
    X: TableLike, *, method: str = "exact", epsilon: float = 0.5, seed: int = 0, **options: Unpack[Common]
) -> np.ndarray:
    """Find the diagonal of the hat matrix, X (X'X)^-1 X'.

    Parameters
    ----------
    X : matrix
        It is taken as it is, unless `intercept=True`.
    method : {"exact", "srht", "sparse"}, default "exact"
        The last two are random sketches: a subsampled Hadamard transform, and a sparse embedding.
    epsilon : float, default 0.5
        With high probability, every sketched score is within a factor of 1 + `epsilon`.
    seed : int, default 0
        For the sketch.

    Returns
    -------
    ndarray
        A score for each of this rank's rows.

    Examples
    --------
    >>> import gpuirls
    >>> gpuirls.leverage_scores([[1.0], [2.0], [3.0], [10.0]], intercept=True).round(2)
    array([0.43, 0.33, 0.27, 0.97])
    """
    found: list[np.ndarray] = [np.zeros(0)]  # the engine's context, which each rank fills with its own rows' scores

    def describe() -> Model:
        refuse(options, "leverage_scores", *_REFUSED)
        settings = {
            "method": choice("method", method, ("exact", "srht", "sparse")),
            "epsilon": number("epsilon", epsilon),
            "seed": whole("seed", seed, 0),
        }
        arrange = None if method == "exact" else functools.partial(with_uniform_draws, seed)
        return Model("leverage_scores", settings, solve, response=Response.NONE, context=found, arrange=arrange)

    def solve(engine: Engine) -> None:
        terms = RowTerms(prior_weights(engine.basis.size))
        engine.count_observations()  # for its check of the data
        engine.call(_keep_scores, terms, leverage.projection(engine, terms, method, 1 + epsilon, seed))

    execute(describe, X, None, {"intercept": False, **options})
    return np.concatenate(found)


def _keep_scores(local: Local, terms: TermsFunction, whitener: np.ndarray) -> None:
    def of_block(device: Device, block: Block) -> list[np.ndarray]:
        _, weight = terms(None, device, block)
        return [on_host(leverage.scores(device, block, weight, whitener))]

    local.context += local.backend.each(of_block, add) or []
