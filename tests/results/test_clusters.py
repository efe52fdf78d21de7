"""Multiway clusters, and fixest's rule for small samples."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.stats

import gpuirls
from tests.panels import panel
from tests.support import close, ones, poisson_step, refusal, same_fit

DATA = panel(0, workers=80)
MODELS = {
    "glm": lambda **options: gpuirls.glm("y ~ a + b", DATA, family="poisson", weights="w", **options),
    "wls": lambda **options: gpuirls.wls("y ~ a + b", DATA, **options),
    "rlm": lambda **options: gpuirls.rlm("y ~ a + b", DATA, **options),
    "irls": lambda **options: gpuirls.irls("y ~ a + b", DATA, reweight=poisson_step, **options),
    "absorbed": lambda **options: gpuirls.wls("y ~ a + b | firm + year", DATA, **{"small_sample": False} | options),
}


def repaired(cov):
    variances, axes = np.linalg.eigh(cov)
    return axes * np.maximum(variances, 0) @ axes.T


def one_way_terms(model, ways):
    """Each intersection's sign, its covariance and its number of clusters."""
    for size in range(1, len(ways) + 1):
        for subset in itertools.combinations(ways, size):
            codes = DATA.groupby(list(subset)).ngroup()
            yield (-1) ** (size + 1), model(cov="cluster", groups=codes).cov_params(), codes.nunique()


@pytest.mark.parametrize("ways", [["worker", "team"], ["worker", "team", "kind"]], ids=len)
@pytest.mark.parametrize("name", MODELS)
def test_multiway_is_inclusion_and_exclusion(name, ways):
    expected = sum(sign * cov for sign, cov, _ in one_way_terms(MODELS[name], ways))
    with warnings.catch_warnings(record=True, action="always") as caught:
        close(MODELS[name](cov="cluster", groups=ways).cov_params(), repaired(expected))
    has_few_clusters = "kind" in ways
    assert len(caught) == has_few_clusters + int(np.linalg.eigvalsh(expected)[0] < 0)


@pytest.mark.filterwarnings("ignore:.*negative variance")
@pytest.mark.parametrize("name", ["wls", "rlm", "irls", "absorbed"])
def test_small_samples_have_one_factor_and_students_law(name, tmp_path):
    plain = sum(
        sign * cov * (count - 1) / count for sign, cov, count in one_way_terms(MODELS[name], ["worker", "team"])
    )
    rows, parameters = len(DATA), 3 + (DATA.firm.nunique() - 1 + 2) * (name == "absorbed")
    MODELS[name](cov="cluster", groups=["worker", "team"], small_sample=True).save(tmp_path / "fit")
    fit = gpuirls.load(tmp_path / "fit")
    close(fit.cov_params(), repaired(plain) * (rows - 1) / (rows - parameters) * 12 / 11)
    close(fit.pvalues, 2 * scipy.stats.t.sf(np.abs(fit.tvalues), 11))
    close(fit.conf_int()[:, 1], fit.params + scipy.stats.t.ppf(0.975, 11) * fit.bse)
    close(fit.wald_test("a").pvalue, fit.pvalues[-2])
    assert "t on 11 df" in fit.summary()


def test_effects_within_a_cluster_do_not_count():
    data, rows = DATA.assign(region=DATA.worker % 5), len(DATA)
    default, plain = (
        gpuirls.wls("y ~ a | worker + year", data, cov="cluster", groups="region", small_sample=rule)
        for rule in (None, False)
    )
    close(default.bse**2, plain.bse**2 * (rows - 1) / (rows - 4))


def test_a_negative_variance_is_repaired():
    x, first, second = np.arange(16.0) % 3, np.arange(16) // 4, np.arange(16) % 4
    y = (-1.0) ** (first + second) + 0.01 * x**2
    terms = [gpuirls.wls(x, y, cov="cluster", groups=groups).cov_params() for groups in (first, second, np.arange(16))]
    raw = terms[0] + terms[1] - terms[2]
    with pytest.warns(UserWarning, match="negative variance"):
        found = gpuirls.wls(x, y, cov="cluster", groups=[first, second]).cov_params()
    assert raw[0, 0] < 0
    np.testing.assert_allclose(found, repaired(raw), atol=1e-12)


def test_a_list_of_the_rows_own_labels_is_still_one_way():
    data, expected = DATA[:3], gpuirls.wls("y ~ 1", DATA[:3], cov="cluster", groups=np.array([0, 1, 1]))
    for labels in (["u", "v", "v"], [5, 7, 7], [[5], [7], [7]], ("a", "zz", "zz")):
        same_fit(gpuirls.wls("y ~ 1", data, cov="cluster", groups=labels), expected)


def test_an_interaction_is_one_way():
    expected = MODELS["wls"](cov="cluster", groups=DATA.firm + DATA.kind)
    same_fit(MODELS["wls"](cov="cluster", groups=["firm:kind"]), expected)


def test_bad_clusters_are_refused():
    model = MODELS["wls"]
    assert "in each way" in refusal(lambda: model(cov="cluster", groups=["worker", np.zeros(len(DATA))]))
    assert "groups[1] has 2 values" in refusal(lambda: model(cov="cluster", groups=["worker", [1, 2]]))
    assert "small_sample=True goes with" in refusal(lambda: model(small_sample=True))
    assert "the most is 6" in refusal(lambda: model(cov="cluster", groups=list(DATA)))


def test_multiway_on_gpus(cuda):
    options = {"cov": "cluster", "groups": ["worker", "team"]}
    with pytest.warns(UserWarning, match="negative variance"):
        same_fit(MODELS["wls"](device=cuda(2), **options), MODELS["wls"](**options))


def test_a_million_clusters_in_many_blocks():
    rng = np.random.default_rng(0)
    x, y, groups = rng.standard_normal(2_000_000), rng.standard_normal(2_000_000), rng.integers(0, 10**6, 2_000_000)
    fit = gpuirls.wls("y ~ x", {"x": x, "y": y, "g": groups}, cov="cluster", groups="g", memory_limit="200MB")
    totals = np.column_stack([np.bincount(groups, column * fit.residuals()) for column in ones(x).T])
    bread, count = np.linalg.inv(ones(x).T @ ones(x)), len(np.unique(groups))
    close(fit.cov_params(), bread @ totals.T @ totals @ bread * count / (count - 1))
