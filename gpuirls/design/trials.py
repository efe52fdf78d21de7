"""A binomial response of two columns, successes and failures, as a proportion with the trials as its weight."""

from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.errors import DataError


def refuse_columns(label: str, columns: int) -> DataError:
    return DataError(
        f"{label} has {columns} columns, but the response must be one. Only a binomial family takes two, the successes "
        "and the failures."
    )


def as_proportions(block: Block, counts: np.ndarray, label: str) -> Block:
    """`block` with y = s / (s + f), and its weights times s + f. A row of no trials is then no observation."""
    for row, column in np.argwhere((counts < 0) | np.isinf(counts))[:1]:
        raise DataError(
            f"{label} has {counts[row, column]:g} {('successes', 'failures')[column]} in {block.origin.name(row)}: a "
            "count must be finite and not negative."
        )
    trials = counts[:, 0] + counts[:, 1]
    share = np.divide(counts[:, 0], trials, out=np.zeros(len(trials)), where=trials != 0)
    trials[np.isnan(trials)] = 1.0  # the gap is then reported as the response's
    if block.weights is None:
        return replace(block, y=share, weights=trials)
    weights = on_host(block.weights)
    # A bad weight keeps its value, so that the error about it quotes the user's number.
    scaled = np.where(weights > 0, weights * trials, weights)
    return replace(block, y=share, weights=scaled, trials=trials)


def loglikelihood_shift(block: Block) -> float:
    """R counts a row of prior weight w as w copies of n trials, and the sweeps as one row of w n trials.

    The two log-likelihoods differ by a constant: the sum of w log C(n, n y) - log C(w n, w n y).
    """
    from scipy.special import gammaln  # spares other fits its import

    assert block.trials is not None

    def log_choose(size: np.ndarray) -> np.ndarray:
        return gammaln(size + 1) - gammaln(size * block.y + 1) - gammaln(size * (1 - block.y) + 1)

    prior = np.divide(block.weights, block.trials, out=np.zeros(block.rows), where=block.trials > 0)
    by_row = prior * log_choose(block.trials) - log_choose(block.weights)
    return float(by_row.sum() if block.freq is None else by_row @ block.freq)
