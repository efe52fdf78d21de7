import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import gpuirls
from tests.support import close, ones, same_fit, table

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
