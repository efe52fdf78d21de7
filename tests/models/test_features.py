"""Every pair of a GLM's features either fits, and agrees with an independent calculation, or is refused for its reason."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls.models.glm.features import FEATURES, conflicts
from tests.models.likelihoods import Likelihood, derivative, distance_from_optimum
from tests.support import ROOT, close, on_ranks, table

pytestmark = pytest.mark.filterwarnings("ignore:.*bias")

DATA = table(240).assign(noise=np.random.default_rng(1).normal(size=240), b=lambda rows: rows.b - 12)
DATA = DATA.assign(rating=DATA.kind.map({"x": 0, "y": 1, "z": 2}), site=DATA.cluster % 4, team=DATA.cluster % 20)
SLOPES, ALPHA, L1_RATIO, MOST_OF_A = ["a", "b", "noise"], 0.06, 0.7, 0.1

OPTIONS = {
    "absorb": {"absorb": "site"},
    "penalty": {"alpha": ALPHA, "l1_ratio": L1_RATIO},
    "firth": {"firth": True},
    "bounds": {"bounds": {"a": (None, MOST_OF_A), "b": (-5, 5)}},
    "ordinal": {"family": "ordinal"},
    "multinomial": {"family": "multinomial"},
    "inflation": {"inflation": "a"},
    "theta": {"family": "negative_binomial"},
    "sandwich": {"cov": "cluster", "groups": "team", "small_sample": False},
    "leverage": {"cov": "HC3"},
    "lbfgs": {"solver": "lbfgs"},
    "qr": {"solver": "qr"},
    "sketch": {"solver": "sketch"},
    "folds": {"alpha": [ALPHA, ALPHA / 3], "l1_ratio": L1_RATIO, "folds": "site"},
    "approximate": {"solver": "sketch", "refine": False},
}
IMPLIED = {"folds": "penalty", "approximate": "sketch"}


def in_use(names):
    return [*names, *(IMPLIED[name] for name in names if name in IMPLIED and IMPLIED[name] not in names)]


def is_one_option(first, second):
    return not OPTIONS[first].keys().isdisjoint(OPTIONS[second])


PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if not is_one_option(*pair)]
REFUSED = [pair for pair in PAIRS if any(conflicts(in_use(pair)))]
TRIPLES = [("penalty", "bounds", other) for other in ("absorb", "firth", "ordinal", "inflation", "theta")] + [
    ("penalty", "theta", "absorb"),
    ("penalty", "theta", "inflation"),
    ("bounds", "sandwich", "absorb"),
]
FITTED = [pair for pair in PAIRS if pair not in REFUSED] + TRIPLES


def options_of(names):
    return {"family": "poisson"} | {key: value for name in names for key, value in OPTIONS[name].items()}


def fit_of(names, data=DATA, **options):
    response = "rating" if {"ordinal", "multinomial"} & set(names) else "claims"
    return gpuirls.glm(f"{response} ~ {' + '.join(SLOPES)}", data, **options_of(names) | options)


def likelihood_of(names):
    kind = next((name for name in ("ordinal", "multinomial") if name in names), "count")
    return Likelihood(
        DATA[SLOPES].to_numpy(),
        DATA["claims" if kind == "count" else "rating"].to_numpy(),
        kind,
        levels=DATA.site.to_numpy() if "absorb" in names else None,
        z=DATA[["a"]].to_numpy() if "inflation" in names else None,
        free_theta="theta" in names,
    )


def check_against_its_likelihood(fit, names):
    likelihood, columns = likelihood_of(names), [name.rpartition(":")[2] for name in fit.names]
    effects = fit.effects()["site"].sort_index() if "absorb" in names else []
    parameters = np.r_[fit.params, effects, [np.log(fit.theta)] if "theta" in names else []]
    spare = 0, len(parameters) - len(columns)

    deviations = np.pad([DATA[name].std(ddof=0) if name in SLOPES else 0.0 for name in columns], spare)
    strength = len(DATA) * fit.details.get("alpha", ALPHA) * ("penalty" in in_use(names))
    l1, l2 = strength * L1_RATIO * deviations, strength * (1 - L1_RATIO) * deviations**2
    is_bounded = np.pad(
        [name.rpartition(":")[2] == "a" and not name.startswith("inflation") for name in fit.names], spare
    )
    upper = np.where(is_bounded & ("bounds" in names), MOST_OF_A, np.inf)

    def smooth_part(at):
        return l2 @ at**2 / 2 - likelihood.by_row(at).sum() - (likelihood.jeffreys(at) if "firth" in names else 0.0)

    assert fit.converged
    assert distance_from_optimum(derivative(smooth_part, parameters), parameters, l1, -np.inf, upper) < 1e-4
    if "bounds" in names:
        assert fit.details["on_a_bound"] == list(itertools.compress(fit.names, parameters == upper))
    if strength:
        assert np.isnan(fit.bse).all() and fit.details["nonzero_coefficients"] == np.count_nonzero(fit.params)
    else:
        cov = likelihood.covariance(parameters, parameters < upper, fit.settings["cov"], DATA.team.to_numpy())
        np.testing.assert_allclose(fit.bse, np.sqrt(cov.diagonal()[: len(columns)]), rtol=1e-5)
        close(fit.llf, likelihood.by_row(parameters).sum())


@pytest.mark.parametrize("names", FITTED, ids="+".join)
def test_features_that_combine_give_the_optimum_and_its_errors(names, tmp_path):
    check_against_its_likelihood(fit := fit_of(names), names)
    fit.save(tmp_path / "fit")
    close(gpuirls.load(tmp_path / "fit").predict(DATA), fit.predict())
    assert fit.names[-1] in str(fit.summary())


@pytest.mark.parametrize("names", FITTED, ids="+".join)
def test_so_they_do_on_cuda(names, cuda):
    fit = fit_of(names, device=cuda())
    assert fit.device.startswith("cuda")
    check_against_its_likelihood(fit, names)


def test_so_they_do_over_ranks():
    code = """
        import warnings
        from tests.models.test_features import DATA, FITTED, check_against_its_likelihood, fit_of
        warnings.simplefilter("ignore")
        fits = [fit_of(names, DATA[100:] if comm.rank else DATA[:100], comm=comm) for names in FITTED]
        for names, fit in list(zip(FITTED, fits))[comm.rank :: comm.size]:
            check_against_its_likelihood(fit, names)
        """
    on_ranks(2, code)


@pytest.mark.parametrize("names", REFUSED, ids="+".join)
def test_features_that_do_not_combine_are_refused_with_the_reason(names):
    reasons = "|".join(re.escape(need) for *_, need in conflicts(in_use(names)))
    with pytest.raises(gpuirls.DataError, match=f"it needs ({reasons})"):
        fit_of(names)


def test_the_manuals_matrix_is_the_products():
    section = (ROOT / "docs/models.md").read_text().partition("## What combines")[2].partition("\n## ")[0]
    header, _, *lines = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", section, re.M)
    )
    written = {
        (line[0], column): cell for line in lines for column, cell in zip(header[1:], line[1:], strict=True) if cell
    }
    assert written == {pair: "no" if pair in REFUSED else "yes" for pair in PAIRS}


PENALIZED = ["absorb", "firth", "ordinal", "inflation", "theta"]


@pytest.mark.parametrize("name", PENALIZED)
def test_an_automatic_path_starts_where_the_first_slope_enters(name):
    fit = fit_of([name], alpha="auto", l1_ratio=1)
    is_slope = np.array([own.rpartition(":")[2] in SLOPES for own in fit.names])
    alphas, path = fit.details["alphas"], fit.details["path"]
    assert fit.converged and not path[0, is_slope].any() and path[1, is_slope].any()
    close(path[10], fit_of([name], alpha=alphas[10], l1_ratio=1).params, 1e-6)
    close(fit.params, fit_of([name]).params, 2e-2)


@pytest.mark.parametrize("name", ["ordinal", "inflation", "theta"])
@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_a_ridge_shares_a_slope_between_copies_of_its_column(name, l1_ratio):
    fit = fit_of([name], DATA.assign(noise=DATA.b), alpha=0.01, l1_ratio=l1_ratio)
    params = pd.Series(fit.params, fit.names)
    assert fit.converged and params["b"] < 0
    close(params["noise"], params["b"], 1e-6)


def test_a_penalty_keeps_the_rows_that_only_a_slope_would_separate():
    data = DATA.assign(claims=DATA.claims * (DATA.index % 9 > 0), noise=1.0 * (DATA.index % 9 == 0))
    fit = fit_of(["absorb"], data, alpha=0.01)
    assert fit.converged and fit.nobs == len(data) and -10 < fit.params[-1] < -1


def test_two_absorbed_factors_under_a_lasso_give_the_fit_of_their_dummies():
    free = {"C(site)": 0, "C(visit)": 0}
    for family, response in (("gaussian", "y"), ("poisson", "count"), ("gamma", "cost")):
        options = {
            "family": family,
            "link": "identity" if family == "gaussian" else "log",
            "l1_ratio": 0.8,
            "weights": "w",
        }
        fit = gpuirls.glm(f"{response} ~ a + b + noise | site + visit", DATA, alpha=0.05, **options)
        # Three of the nine slopes are penalized, and the factors are rescaled to a mean of one.
        formula = f"{response} ~ a + b + noise + C(site) + C(visit)"
        dummies = gpuirls.glm(formula, DATA, alpha=0.05 / 3, penalty_factors=free, **options)
        close(fit.params, dummies.params[1:4], 1e-6)
        close([fit.objective, fit.deviance], [dummies.objective, dummies.deviance], 1e-6)


def test_penalty_factors_take_terms_and_a_coefficients_own_overrides_its_terms():
    by_term = gpuirls.glm("y ~ a + shop", DATA, alpha=0.1, penalty_factors={"shop[T.south]": 3, "shop": 0.5})
    close(by_term.params, gpuirls.glm("y ~ a + shop", DATA, alpha=0.1, penalty_factors=[1, 0.5, 3]).params)
    options = {"family": "poisson", "inflation": "shop", "alpha": 10, "l1_ratio": 1}
    fit = gpuirls.glm("claims ~ shop", DATA, penalty_factors={"inflation:shop": 0}, **options)
    assert not fit.params[1:3].any() and fit.params[4:].all()


@pytest.mark.parametrize("name", ["absorb", "firth", "ordinal", "inflation"])
def test_a_bootstrap_keeps_to_the_bounds(name):
    fit = fit_of([name, "bounds"], bounds={"a": (None, MOST_OF_A)})
    replicates = fit.bootstrap(4).params
    assert (replicates[:, fit.names.index("a")] <= MOST_OF_A).all()


def test_a_threshold_may_be_bounded():
    fit = fit_of(["ordinal"], bounds={"0|1": (0, None)})
    lower, likelihood = np.where(np.equal(fit.names, "0|1"), 0, -np.inf), likelihood_of(["ordinal"])
    gradient = derivative(lambda at: -likelihood.by_row(at).sum(), fit.params)
    assert fit.details["on_a_bound"] == ["0|1"] and distance_from_optimum(gradient, fit.params, 0, lower, np.inf) < 1e-5
