"""Heteroskedasticity- and cluster-robust covariances, as in R's sandwich package."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device, Gram
from gpuirls.design.block import Block, run_bounds
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.solvers.factor import Factor, Sandwich
from gpuirls.solvers.problem import RowTerms
from gpuirls_kernels.code import Code

KINDS = ("model", "HC0", "HC1", "HC2", "HC3", "cluster")
Terms = Callable[..., tuple[Array, Array]]


def _row_meat(
    context: Any, device: Device, block: Block, terms: Terms, root: np.ndarray, hat: np.ndarray | None, power: int
) -> tuple[np.ndarray, int]:
    """The meat in whitened coordinates, and the number of rows of leverage one."""
    xp = device.xp
    score, curvature = terms(context, device, replace(block, freq=None))  # each repeat is a row of its own
    own_root, own_hat = device.put(root), None if hat is None else device.put(hat)
    meat, alone = xp.zeros((root.shape[1],) * 2), 0
    for rows, piece in lines(device, block):
        white, weight = piece @ own_root, score[rows] ** 2
        repeats = 1.0 if block.freq is None else block.freq[rows]
        if power:
            rest = 1 - curvature[rows] * ((white if own_hat is None else piece @ own_hat) ** 2).sum(axis=1)
            alone += int(((rest < 1e-8) * (repeats > 0)).sum())
            weight = weight / xp.maximum(rest, 1e-8) ** power
        meat += (white.T * (weight * repeats)) @ white
    return on_host(meat), alone


def _groups_present(context: Any, device: Device, block: Block) -> list[np.ndarray]:
    assert block.groups is not None
    return [np.unique(block.groups[block.observed()])]


def _cluster_meat(
    context: Any, device: Device, block: Block, terms: Terms, root: np.ndarray, split: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened meat of the groups that lie wholly in this block, and its share of the `split` groups' scores."""
    assert block.groups is not None
    order = np.flatnonzero(block.observed())
    order = order[np.argsort(block.groups[order], kind="stable")]
    bounds, members = run_bounds(block.groups[order]), device.put(order)
    codes, factor = block.groups[order[bounds[:-1]]], terms(context, device, block)[0][members]
    own_root, shared = device.put(root), np.isin(codes, split)
    meat, parts = device.xp.zeros((root.shape[1],) * 2), np.zeros((len(split), root.shape[1]))
    for rows, piece in lines(device, block, len(codes), bounds=device.put(bounds), members=members, factor=factor):
        white = piece @ own_root
        if shared[rows].any():
            parts[np.searchsorted(split, codes[rows][shared[rows]])] = on_host(white[device.put(shared[rows])])
            white = white[device.put(~shared[rows])]
        meat += white.T @ white
    return on_host(meat), parts


def cluster_meat(engine: Engine, terms: Terms, root: np.ndarray) -> tuple[np.ndarray, int]:
    blocks = np.bincount(np.concatenate(engine.each(_groups_present)))
    meat, parts = engine.each(_cluster_meat, terms, root, np.flatnonzero(blocks > 1))
    return meat + parts.T @ parts, int(np.count_nonzero(blocks))


def sandwich(
    engine: Engine, kind: str, terms: Terms, bread: Factor, nobs: float, hat: Factor | None = None
) -> Sandwich:
    """`hat` gives the leverages, where the bread is not the Gram of the weights in `terms`."""
    root, gain = bread.full_root, 1.0
    if kind == "cluster":
        meat, groups = cluster_meat(engine, terms, root)
        if groups < 2:
            raise DataError("cov='cluster' needs at least two groups.")
        gain = groups / (groups - 1)
    elif kind in ("HC0", "HC1") and isinstance(terms, RowTerms) and not bread.by_qr:
        request = replace(terms.request, row=Code("rows.generic.meat", (terms.request.row,)), repeated=False)
        meat = root.T @ engine.sweep(replace(request, gram=Gram.EXACT)).gram @ root
    else:
        power = {"HC2": 1, "HC3": 2}.get(kind, 0)
        meat, alone = engine.each(_row_meat, terms, root, hat and hat.full_root, power)
        if alone:
            engine.warn(UserWarning(f"{kind} is undefined, because {alone:,} rows have leverage 1. HC1 is not."))
            gain = np.nan
    if kind == "HC1":
        gain = nobs / (nobs - len(bread.root)) if nobs > len(bread.root) else np.nan
    engine.log("sandwich")
    return Sandwich(root, gain * meat)
