"""Heteroskedasticity- and cluster-robust covariances, as in R's sandwich package.

    V = B M B,   where B is the inverse Gram and M = sum of (score x)(score x)'

The sum is over rows, or over clusters of their totals. HC2 and HC3 divide a row's term by 1 - h and by (1 - h)^2, for
its leverage h. M is formed in the coordinates that whiten the Gram, where it keeps its digits.
"""

from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block, run_bounds
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.solvers import leverage
from gpuirls.solvers.factor import Factor, Sandwich
from gpuirls.solvers.qr import RowTerms, whitened_lines
from gpuirls_kernels.portable.design import Combinations
from gpuirls_kernels.rows import generic

KINDS = ("model", "HC0", "HC1", "HC2", "HC3", "cluster")
_LEVERAGE_POWERS = {"HC2": 1, "HC3": 2}
_NEARLY_ONE = 1e-8  # a leverage this close to one leaves only rounding in the residual


def sandwich(
    engine: Engine, kind: str, terms: TermsFunction, bread: Factor, nobs: float, hat: Factor | None = None
) -> Sandwich:
    """`hat` gives the leverages, where the bread is not the Gram of the weights in `terms`."""
    root, gain = bread.full_root, 1.0
    if kind == "cluster":
        meat, groups = cluster_meat(engine, terms, root)
        if groups < 2:
            raise DataError("cov='cluster' needs at least two groups.")
        gain = groups / (groups - 1)
    elif kind not in _LEVERAGE_POWERS and isinstance(terms, RowTerms) and not bread.by_qr:
        meat = root.T @ _meat_by_sweep(engine, terms) @ root
    else:
        meat, alone = engine.each(_row_meat, terms, root, _LEVERAGE_POWERS.get(kind, 0), hat and hat.full_root)
        if alone:
            engine.warn(UserWarning(f"{kind} is undefined, because {alone:,} rows have leverage 1. HC1 is not."))
            gain = np.nan
    if kind == "HC1":
        gain = nobs / (nobs - bread.rank) if nobs > bread.rank else np.nan
    engine.log("sandwich")
    return Sandwich(root, gain * meat)


def _meat_by_sweep(engine: Engine, terms: RowTerms) -> np.ndarray:
    row = generic.outer_product(terms.row, times_extra=False)
    return engine.sweep(replace(terms.request, row=row, gram=Gram.EXACT, repeated=False)).known_gram


def _row_meat(
    context: object,
    device: Device,
    block: Block,
    terms: TermsFunction,
    root: np.ndarray,
    power: int,
    hat_root: np.ndarray | None,
) -> tuple[np.ndarray, int]:
    """Also the number of rows of leverage one. Usually the whitened rows give the leverages too, in the same pass."""
    xp = device.xp
    score, curvature = terms(context, device, replace(block, freq=None))  # each repeat is a row of its own
    given_leverages = None if hat_root is None or not power else leverage.scores(device, block, curvature, hat_root)
    meat, alone = xp.zeros((root.shape[1], root.shape[1])), 0
    for rows, white in whitened_lines(device, block, root):
        repeats = 1.0 if block.freq is None else block.freq[rows]
        weight = repeats * score[rows] ** 2
        if power:
            leverages = curvature[rows] * (white**2).sum(axis=1) if given_leverages is None else given_leverages[rows]
            alone += int(((1 - leverages < _NEARLY_ONE) * (repeats > 0)).sum())
            weight = weight / xp.maximum(1 - leverages, _NEARLY_ONE) ** power
        meat += (white.T * weight) @ white
    return on_host(meat), alone


def cluster_meat(engine: Engine, terms: TermsFunction, root: np.ndarray) -> tuple[np.ndarray, int]:
    """Also the number of groups. Only the scores of groups that span several blocks have to travel."""
    blocks_of_group = np.bincount(np.concatenate(engine.each(_groups_present)))
    meat, split_scores = engine.each(_block_cluster_meat, terms, root, np.flatnonzero(blocks_of_group > 1))
    return meat + split_scores.T @ split_scores, int(np.count_nonzero(blocks_of_group))


def _groups_present(context: object, device: Device, block: Block) -> list[np.ndarray]:
    assert block.groups is not None
    return [np.unique(block.groups[block.observed()])]


def _block_cluster_meat(
    context: object, device: Device, block: Block, terms: TermsFunction, root: np.ndarray, split: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The meat of the groups that lie wholly in this block, and its share of the `split` groups' scores."""
    assert block.groups is not None
    order = np.flatnonzero(block.observed())
    order = order[np.argsort(block.groups[order], kind="stable")]
    bounds, members = run_bounds(block.groups[order]), device.put(order)
    groups = block.groups[order[bounds[:-1]]]
    score, _ = terms(context, device, block)

    whitener, is_split = device.put(root), np.isin(groups, split)
    meat, split_scores = device.xp.zeros((root.shape[1], root.shape[1])), np.zeros((len(split), root.shape[1]))
    for own, totals in lines(device, block, Combinations(device.put(bounds), members, score[members])):
        white, shared = totals @ whitener, is_split[own]
        if shared.any():
            split_scores[np.searchsorted(split, groups[own][shared])] = on_host(white[device.put(shared)])
            white = white[device.put(~shared)]
        meat += white.T @ white
    return on_host(meat), split_scores
