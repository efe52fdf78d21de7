"""Statistical leverage, without a fit."""

import functools
from typing import Any, Unpack

import numpy as np

from gpuirls.backends.protocol import PREDICTOR, Device, Request
from gpuirls.design.block import Block
from gpuirls.design.draws import with_uniform_draws
from gpuirls.design.local_rows import Response
from gpuirls.engine.engine import Engine, Local
from gpuirls.errors import choice, number, whole
from gpuirls.fitting.report import refuse
from gpuirls.fitting.run import Model, execute
from gpuirls.options import Common
from gpuirls.ranks import add
from gpuirls.solvers import leverage
from gpuirls.solvers.problem import RowTerms


def leverage_scores(
    X: Any, *, method: str = "exact", epsilon: float = 0.5, seed: int = 0, **options: Unpack[Common]
) -> np.ndarray:
    """The hat matrix's diagonal, for this rank's rows. X is taken as it is, unless `intercept=True`.

    With `method` "srht" or "sparse", every score is within a factor of 1 + `epsilon`, with high probability.
    """
    found: list[np.ndarray] = [np.zeros(0)]

    def describe() -> Model:
        refuse(options, "leverage_scores", "offset", "start", "checkpoint", "freq_weights")
        settings = {
            "method": choice("method", method, ("exact", "srht", "sparse")),
            "epsilon": number("epsilon", epsilon),
            "seed": whole("seed", seed, 0),
        }

        def solve(engine: Engine) -> None:
            terms = RowTerms(Request(PREDICTOR, np.zeros(engine.basis.size)))
            engine.sweep(terms.request)
            engine.call(_keep, terms, leverage.projection(engine, terms, method, 1 + epsilon, seed))

        arrange = None if method == "exact" else functools.partial(with_uniform_draws, seed)
        return Model("leverage_scores", settings, solve, response=Response.NONE, context=found, arrange=arrange)

    execute(describe, X, None, {"intercept": False, **options})
    return np.concatenate(found)


def _keep(local: Local, terms: RowTerms, matrix: np.ndarray) -> None:
    def own(device: Device, block: Block) -> list[np.ndarray]:
        return [leverage.scores(device, block, terms(None, device, block)[1], matrix)]

    local.context += local.backends[1].each(own, add) or []
