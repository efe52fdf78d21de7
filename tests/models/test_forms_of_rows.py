"""Ordinal, zero-inflated, Firth's and bounded fits give one answer, in whatever form their rows come."""

import functools
import sys

import numpy as np
import pytest
import scipy.sparse

import gpuirls
from tests.support import MODELS, close, same_fit, table

ON_MATRICES = {
    "ordinal": ("f", {"family": "ordinal"}),
    "inflated": ("claims", {"family": "poisson", "inflation": "x1"}),
    "firth": ("hit", {"family": "binomial", "firth": True}),
    "bounds": ("count", {"family": "poisson", "bounds": {"x2": (0, None)}}),
}


@functools.cache
def case(name):
    """X holds what float32 can, so that every form has the same values."""
    data, (response, options) = table(), ON_MATRICES[name]
    x = np.column_stack([data.a, data.b, data.shop == "south"]).astype(np.float32).astype(float)
    y = data[response].to_numpy(float)
    return x, y, options, gpuirls.glm(x, y, **options)


@pytest.mark.parametrize("form", [np.float32, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", ON_MATRICES)
def test_float32_and_sparse_matrices(name, form):
    x, y, options, expected = case(name)
    fit = gpuirls.glm(form(x), y, **options)
    same_fit(fit, expected)
    close(fit.predict(form(x)), expected.predict(x))


@pytest.mark.parametrize("name", ON_MATRICES)
def test_arrays_that_are_on_a_gpu(name, emulate):
    x, y, options, expected = case(name)
    emulate(1)
    cupy = sys.modules["cupy"]
    fit = gpuirls.glm(cupy.asarray(x), cupy.asarray(y), **options)
    assert fit.device == "cuda:0"
    same_fit(fit, expected)
    close(fit.predict(cupy.asarray(x)), expected.predict(x))


@pytest.mark.parametrize("name", ["ordinal", "inflated", "firth", "bounds"])
def test_rows_beyond_memory(name, tmp_path):
    data = table(30_000)
    data.to_parquet(tmp_path / "data.parquet", row_group_size=4000)
    same_fit(MODELS[name](tmp_path / "data.parquet", memory_limit="1MB"), MODELS[name](data))
