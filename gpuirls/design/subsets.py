"""The same rows with fewer columns, for the model without some terms."""

from dataclasses import replace
from itertools import compress

import numpy as np

from gpuirls.arrays import is_on_gpu, on_host
from gpuirls.design.block import Block, changed
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows


def with_columns(data: LocalRows, kept: np.ndarray) -> LocalRows:
    """`kept` is a mask of the layout's names. It holds whole terms, and any intercept."""
    layout, design, slots = data.layout, data.design, None
    if design:
        wanted = [bool(kept[places].any()) for _, places in design.placed_products()]
        by_slot = [
            own for product, own in zip(design.products, wanted, strict=True) if product.sparse for _ in product.slots
        ]
        design, slots = replace(design, products=list(compress(design.products, wanted))), np.array(by_slot, bool)
        smaller = design.layout
    else:
        names = tuple(compress(layout.names, kept))[layout.intercept :]
        smaller = Layout.plain(names, layout.intercept, sparse=not layout.columns)
    in_kernel_order = kept[layout.position]
    dense, sparse = in_kernel_order[: layout.columns], in_kernel_order[layout.columns + layout.intercept :]

    def narrower(block: Block) -> Block:
        x = block.x if dense.all() else (on_host(block.x) if is_on_gpu(block.x) else block.x)[:, dense]
        return replace(block, x=x, sparse=block.sparse and block.sparse.with_columns(sparse, slots))

    return replace(data, parts=[changed(part, narrower) for part in data.parts], layout=smaller, design=design)
