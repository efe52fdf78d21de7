import tracemalloc
from unittest import mock

import numpy as np
import pytest
from scipy import optimize

import gpuirls
from gpuirls.backends.cuda import shard
from gpuirls.design.block import Block
from gpuirls.design.keys.buckets import LevelSizes
from gpuirls.design.store import Spilled
from gpuirls.models.gee import equations
from gpuirls.models.gee.gaps import Gaps
from tests.support import close, on_ranks, ones, same_fit, table

# Clusters differ in size, and their visits have gaps.
DATA = table(900).sample(frac=0.8, random_state=0)


def by_dense_algebra(data, corr):
    """Liang and Zeger's iteration, a cluster at a time."""
    clusters = [
        (ones(own.a.to_numpy()), own["count"].to_numpy(), own.visit.to_numpy())
        for _, own in data.sort_values("visit").groupby("cluster")
    ]
    beta = np.array([1.0, 0.0])
    for _ in range(30):
        parts = [(x * np.sqrt(mu := np.exp(x @ beta))[:, None], (y - mu) / np.sqrt(mu), t) for x, y, t in clusters]
        scale = sum(r @ r for _, r, _ in parts) / (len(data) - 2)
        if corr == "ar1":
            gaps = np.concatenate([np.diff(t) for _, _, t in parts])
            mean = sum(r[1:] @ r[:-1] for _, r, _ in parts) / scale / (len(gaps) - 2)
            parameter = optimize.brentq(lambda alpha: np.mean(alpha**gaps) - mean, 0, 1)  # noqa: B023
            full = parameter ** np.abs(np.subtract.outer(range(4), range(4)))
        else:
            products, counts = np.zeros((2, 4, 4))
            for _, r, t in parts:
                products[np.ix_(t, t)] += np.outer(r, r)
                counts[np.ix_(t, t)] += 1
            parameter = full = np.where(np.eye(4), 1, products / scale / (counts - 2))
        solved = [np.linalg.solve(full[np.ix_(t, t)], z).T for z, _, t in parts]
        bread = np.linalg.inv(sum(left @ z for left, (z, _, _) in zip(solved, parts, strict=True)))
        scores = np.array([left @ r for left, (_, r, _) in zip(solved, parts, strict=True)])
        beta = beta + bread @ scores.sum(axis=0)
    return beta, bread @ scores.T @ scores @ bread, parameter


@pytest.mark.parametrize("corr", ["ar1", "unstructured"])
def test_estimated_correlations_match_dense_algebra(corr):
    fit = gpuirls.gee("count ~ a", DATA, family="poisson", groups="cluster", time="visit", corr=corr)
    for ours, expected in zip(
        (fit.params, fit.cov_params(), fit.corr_param), by_dense_algebra(DATA, corr), strict=True
    ):
        close(ours, expected, 1e-7)
    same_fit(
        gpuirls.gee(
            "count ~ a", DATA, family="poisson", groups="cluster", time="visit", corr=corr, corr_param=fit.corr_param
        ),
        fit,
        1e-7,
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_exchangeable_matches_statsmodels(sign):
    import statsmodels.api as sm  # spares the ranks, which import this file's helpers

    y = DATA.y - (sign < 0) * 0.5 * DATA.groupby("cluster").y.transform("mean")
    fit = gpuirls.gee(DATA.a, y, groups=DATA.cluster.astype(str), corr="exchangeable")
    model = sm.GEE(y, ones(DATA.a), DATA.cluster, cov_struct=sm.cov_struct.Exchangeable())
    theirs = model.fit(ctol=1e-11)
    close([*fit.params, *fit.bse, fit.corr_param], [*theirs.params, *theirs.bse, model.cov_struct.dep_params], 1e-7)
    assert np.sign(fit.corr_param) == sign


def test_frequency_weights_repeat_rows_within_their_clusters():
    options = {"groups": "cluster", "corr": "exchangeable", "weights": "w"}
    same_fit(
        gpuirls.gee("y ~ a", DATA, freq_weights="f", **options),
        gpuirls.gee("y ~ a", DATA.loc[DATA.index.repeat(DATA.f)], **options),
    )


@pytest.mark.parametrize("corr", ["exchangeable", "ar1"])
def test_memory_is_linear_with_one_cluster_of_100000(corr):
    rng = np.random.default_rng(0)
    x, y, groups = (
        rng.standard_normal((120_000, 3)),
        rng.standard_normal(120_000),
        np.maximum(np.arange(120_000) - 99_995, 0) // 5,
    )
    gpuirls.gee(x[-999:], y[-999:], groups=groups[-999:], corr=corr)
    tracemalloc.start()
    assert gpuirls.gee(x, y, groups=groups, corr=corr).converged
    assert tracemalloc.get_traced_memory()[1] < 300 * len(y)
    tracemalloc.stop()


def test_repeated_times_are_refused():
    with pytest.raises(gpuirls.DataError, match="'visit' repeats the time 1 in cluster"):
        gpuirls.gee("y ~ a", DATA.assign(visit=DATA.visit.clip(upper=1)), groups="cluster", time="visit", corr="ar1")


CORRELATIONS = ["independence", "exchangeable", "ar1", "unstructured"]
PIECE_BYTES = 10**6 // 32  # under a limit of 1MB


def visits(rows=4000, corr="ar1"):
    """Shuffled, with gaps, and with some rows and some whole clusters of weight zero. Repeats would repeat a time."""
    data = table(rows).sample(frac=0.9, random_state=0)
    data["w"] *= (data.cluster % 50 != 0) & (data.index % 31 != 0)
    return data.assign(f=data.f.clip(upper=1)) if corr in ("ar1", "unstructured") else data


def with_every_vector(data, corr, **options):
    options = {"time": "visit", "weights": "w", "freq_weights": "f", "offset": "exposure"} | options
    return gpuirls.gee("count ~ a + b + shop", data, family="poisson", groups="cluster", corr=corr, **options)


def with_parts(fit):
    """What `fit` gives, and the parts that the leading rank solved it on."""
    parts, real = [], equations.Equations.__init__

    def watched(self, glm, *args):
        parts.extend(glm.engine.data.parts)
        real(self, glm, *args)

    with mock.patch.object(equations.Equations, "__init__", watched):
        return fit(), parts


def same_gee(found, expected):
    same_fit(found, expected, 1e-11)
    close(found.cov_params(), expected.cov_params(), 1e-10)
    close(found.scale, expected.scale, 1e-10)
    assert (found.nobs, found.details["clusters"]) == (expected.nobs, expected.details["clusters"])
    if expected.corr_param is not None:
        close(found.corr_param, expected.corr_param, 1e-10)


def assert_spilled_in_small_pieces(parts):
    assert sum(isinstance(part, Spilled) for part in parts) > 2
    assert max(part.nbytes for part in parts) < 1.1 * PIECE_BYTES


ORDERS = {
    "shuffled": lambda data: data,
    "sorted": lambda data: data.sort_values(["cluster", "visit"]),
    "sorted, each row once": lambda data: data.query("w > 0").assign(f=1).sort_values(["cluster", "visit"]),
    "times backwards": lambda data: (
        data.query("w > 0").assign(f=1).sort_values(["cluster", "visit"], ascending=[True, False])
    ),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("corr", CORRELATIONS)
def test_clusters_on_disk_give_the_answer_in_memory(corr, order):
    data = ORDERS[order](visits(8000, corr))
    fit, parts = with_parts(lambda: with_every_vector(data, corr, memory_limit="1MB"))
    assert_spilled_in_small_pieces(parts)
    expected, (whole,) = with_parts(lambda: with_every_vector(data.sample(frac=1, random_state=1), corr))
    assert isinstance(whole, Block)
    same_gee(fit, expected)


@pytest.mark.parametrize("corr", CORRELATIONS)
def test_clusters_on_disk_reach_gpus_a_piece_at_a_time(corr, cuda):
    data, device = visits(corr=corr), cuda(2)
    with mock.patch.object(shard, "joined", wraps=shard.joined) as joined:
        fit, parts = with_parts(lambda: with_every_vector(data, corr, memory_limit="1MB", device=device))
    assert_spilled_in_small_pieces(parts)
    assert max(sum(block.rows for block in call.args[0]) for call in joined.call_args_list) < len(data) / 4
    same_gee(fit, with_every_vector(data, corr, device="cpu"))


def test_ranks_exchange_and_spill_clusters_a_little_at_a_time():
    on_ranks(
        3,
        """
        from gpuirls.comm import connect
        from tests.models.test_gee import *

        transport, received = type(connect(comm, None, None)), []

        def exchange(self, parcels, what, real=transport.exchange):
            arrived = real(self, parcels, what)
            received.append(sum(run.part.nbytes for runs in arrived.values() for run in runs))
            return arrived

        transport.exchange = exchange
        for corr in CORRELATIONS:
            time = None if corr == "ar1" else "visit"  # then the rows' order over the ranks must be kept
            data = visits(8000, corr)
            expected = comm.bcast(with_every_vector(data, corr, time=time) if comm.rank == 0 else None)
            fit, parts = with_parts(lambda: with_every_vector(share(data, comm), corr, time=time, comm=comm, memory_limit="1MB"))
            same_gee(fit, expected)
            if comm.rank == 2:
                assert_spilled_in_small_pieces(parts)

        # Each rank has one visit of every cluster, so all come to the same rank's clusters at once.
        data = table(10_000).query("visit < 3").sort_values("cluster")
        expected = comm.bcast(with_every_vector(data, "ar1", freq_weights=None) if comm.rank == 0 else None)
        own = data[data.visit == comm.rank]
        same_gee(with_every_vector(own, "ar1", freq_weights=None, comm=comm, memory_limit="1MB"), expected)
        assert 0 < max(received) < 2 * PIECE_BYTES
        """,
    )


@pytest.mark.parametrize("order", ["shuffled", "sorted, each row once"])
@pytest.mark.parametrize("corr", ["exchangeable", "ar1"])
def test_a_cluster_may_be_larger_than_a_piece(corr, order):
    data = visits()
    data = data.assign(cluster=data.cluster.clip(upper=400), visit=np.random.default_rng(0).uniform(0, 900, len(data)))
    data = ORDERS[order](data)
    fit, parts = with_parts(lambda: with_every_vector(data, corr, memory_limit="1MB"))
    assert max(part.nbytes for part in parts if isinstance(part, Spilled)) > 3 * PIECE_BYTES
    same_gee(fit, with_every_vector(data, corr))


@pytest.mark.parametrize("is_sorted", [False, True])
def test_memory_does_not_grow_with_the_rows(is_sorted):
    """Irregular times give every row a gap of its own. Sorted arrays are used where they lie."""
    rng, rows = np.random.default_rng(0), 100_000
    groups, time = np.arange(rows) // 100, np.cumsum(rng.uniform(0.5, 2, rows))
    x, noise = rng.standard_normal((rows, 2)), rng.standard_normal(rows + 1)
    order = slice(None) if is_sorted else rng.permutation(rows)
    x, y, groups, time = (array[order] for array in (x, x[:, 0] + noise[1:] + noise[:-1], groups, time))
    expected = gpuirls.gee(x, y, groups=groups, time=time, corr="ar1")
    real = LevelSizes.of

    def once_loaded(*args):
        tracemalloc.start()
        return real(*args)

    try:
        with mock.patch.object(LevelSizes, "of", once_loaded):
            fit, parts = with_parts(lambda: gpuirls.gee(x, y, groups=groups, time=time, corr="ar1", memory_limit="3MB"))
        assert 0 < tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()
    assert all(np.shares_memory(part.load().x, x) == is_sorted for part in parts)
    same_gee(fit, expected)


@pytest.mark.parametrize("base", [0.0, 1e-200, 1e-5, 0.3, 0.999, 1 - 1e-8, -0.4, -0.9999])
def test_gaps_keep_the_sum_of_their_powers(base):
    gaps = np.exp(np.random.default_rng(0).uniform(-12, 20, 20_000))
    gaps = np.ceil(gaps) if base < 0 else gaps
    summed = Gaps.of(gaps[:7000]) + Gaps() + Gaps.of(gaps[7000:])
    close(summed.sum_of_powers(base), np.sum(base**gaps), 1e-13)
    assert summed.are_whole == (base < 0) and not summed.are_odd
    assert Gaps.of(np.array([1.0, 1001.0])).are_odd
