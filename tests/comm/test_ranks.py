"""Fits under a real mpiexec."""

import numpy as np
import pytest

from gpuirls.design.keys.regroup import deal
from tests.support import on_ranks, table


@pytest.mark.parametrize("ranks", [1, 2, 3, 5, 8])
def test_uneven_and_empty_shards_give_one_process_answer(ranks):
    on_ranks(
        ranks,
        """
        data = table()
        for name in ("logistic", "rlm", "qr"):
            alone = MODELS[name](data)
            for reduce in ("tree", "native"):
                fit, again = (MODELS[name](share(data, comm), comm=comm, reduce=reduce) for _ in range(2))
                same_fit(fit, alone)
                assert set(comm.allgather(fit.params.tobytes() + fit.bse.tobytes())) == {again.params.tobytes() + again.bse.tobytes()}

        for reduce in ("tree", "native"):
            x, y = np.arange(6.0), np.ones(6)
            x[4] = np.nan if comm.rank == comm.size // 2 else x[4]
            message = refusal(lambda: gpuirls.glm(x, y, comm=comm, reduce=reduce))
            assert set(comm.allgather(message)) == {message} and "'x1' is nan in row 4" in message
            assert comm.size == 1 or f"rank {comm.size // 2}" in message
        """,
    )


def test_every_model_on_three_ranks():
    on_ranks(
        3,
        """
        data = table()
        for name, model in MODELS.items():
            print(name, file=sys.stderr)
            alone = comm.bcast(model(data) if comm.rank == 0 else None)
            for own in (share(data, comm), data[len(data) * comm.rank // 3 : len(data) * (comm.rank + 1) // 3]):
                same_fit(model(own, comm=comm), alone, 1e-6 if name in ("mle", "owl-qn") else 1e-8)

        x = data[["a", "b"]].to_numpy()
        close(np.concatenate(comm.allgather(gpuirls.leverage_scores(share(x, comm), comm=comm))), gpuirls.leverage_scores(x))

        def loglik(b):
            return -0.5 * ((data.y - ones(x) @ b[:3]) / np.exp(b[3])) ** 2 - b[3]

        same_fit(gpuirls.mle(loglik, np.zeros(4), parallel="gradient", comm=comm), gpuirls.mle(loglik, np.zeros(4)), 1e-6)
        one = gpuirls.mle(lambda b: -((b[0] - 2) ** 2), [0.0], parallel="gradient", comm=comm)
        close([one.params[0], one.bse[0]], [2, 0.5**0.5], 1e-6)
        """,
    )


def test_weight_matrices_that_span_ranks():
    on_ranks(
        3,
        """
        import scipy.sparse
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal((60, 4)), rng.standard_normal(60)
        own = slice(*[0, 30, 32, 60][comm.rank : comm.rank + 2])  # the band reaches right across the middle rank
        for band in range(1, 10):
            diagonals = np.vstack([np.full(60, 10.0), rng.uniform(-0.5, 0.5, (band - 1, 60))])
            w = sum(np.diag(d[: 60 - k], k) + np.diag(d[: 60 - k], -k) * (k > 0) for k, d in enumerate(diagonals))
            exact = np.linalg.solve(ones(x).T @ w @ ones(x), ones(x).T @ w @ y)
            for way in ("rows", "columns"):
                close(gpuirls.wls(x[own], y[own], weights=gpuirls.Banded(diagonals[:, own]), decomposition=way, comm=comm).params, exact, 1e-12)
        r = scipy.sparse.diags_array([np.ones(60), np.full(59, -0.6)], offsets=[0, -1], format="csr")
        for rows in (r[own], r.toarray()[own]):
            same_fit(gpuirls.wls(x[own], y[own], transform=rows, comm=comm), gpuirls.wls(x, y, transform=r))
        """,
    )


def test_ranks_share_files_in_which_some_levels_are_on_one_rank_only(tmp_path):
    data = table(3000).sort_values("shop")
    data.loc[data.index[-9:], "shop"] = "west"
    (tmp_path / "parts").mkdir()
    for index in range(13):
        data[index * 231 :][:231].to_parquet(tmp_path / "parts" / f"{index:02}.parquet")
    data.to_parquet(tmp_path / "groups.parquet", row_group_size=700)
    data.to_csv(tmp_path / "one.csv", index=False)
    data.to_csv(tmp_path / "one.csv.gz", index=False)
    data.reset_index(drop=True).to_feather(tmp_path / "one.arrow")
    on_ranks(
        3,
        """
        import pyarrow as pa
        from gpuirls.sources.text import lines
        whole, formula = pd.read_parquet("groups.parquet"), "count ~ shop + center(a) + poly(b, 2) + cr(w, df=3, constraints='center')"
        alone = gpuirls.glm(formula, whole, family="poisson", cov="cluster", groups="cluster")
        sources = ["parts", "parts/*.parquet", "groups.parquet", "one.csv", "one.csv.gz", "one.arrow", "ranges"]
        sources += [gpuirls.scatter(kind(whole) if comm.rank == 0 else None, comm=comm) for kind in (pd.DataFrame, pa.table, dict)]
        for source in sources:
            if isinstance(source, str) and source == "ranges":
                source, lines.SPLIT_FROM = "one.csv", 0
            fit = gpuirls.glm(formula, source, family="poisson", cov="cluster", groups="cluster", comm=comm, memory_limit="1MB")
            same_fit(fit, alone)
            assert fit.nobs == 3000
            close(fit.predict(whole[:5]), alone.predict(whole[:5]))
        x, y = gpuirls.scatter(*((whole.a.to_numpy(), whole.y.to_numpy()) if comm.rank == 1 else (None, None)), comm=comm, root=1)
        assert len(x) == 1000
        same_fit(gpuirls.rlm(x, y, comm=comm), gpuirls.rlm(whole.a, whole.y))
        """,
        cwd=tmp_path,
    )


def test_clusters_are_balanced_over_ranks():
    sizes = np.append(np.random.default_rng(0).integers(1, 30, 5000), [9000, 5000])
    loads = np.bincount(deal(sizes, 6), sizes)
    assert len(loads) == 6 and loads.max() - loads.min() <= 60
