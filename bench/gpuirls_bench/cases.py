"""The race's cases: for each, the data, the contenders, and how an answer is judged."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls.options import Common
from gpuirls_bench import outside_peers, peers, reference, simulate
from gpuirls_bench.contest import Contender, Contest, Error, Outsider, Sample, relative_error
from gpuirls_bench.report import Settings

GRAM, PLAIN_FIT = "one X.T @ X", "the plain fit"  # what a fit is timed against, where it has no peer
_WIDE = 600  # columns, from which one Gram is most of a fit, and is timed beside it
TINY = 2000  # rows, up to which overheads decide, and the peer is statsmodels

# The slices on which each contender makes its first call.
_FIRST_ROWS = slice(4000)
_FIRST_PENALIZED_ROWS = slice(2000)
_FIRST_COLUMNS = slice(10)

_REFERENCE_TOLERANCE = 1e-12
_PENALIZED_TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-8)
_WIDEST_FOR_GLUM = 150  # columns of a path, beyond which it takes many minutes
_TRUE_SLOPES = 30  # of a lasso's data
_RATINGS = 5  # the classes of an ordinal response
_THETA = 2.0

_FAMILY_OPTIONS: dict[str, dict[str, object]] = {
    "gamma": {"link": "log"},
    "tweedie": {"power": simulate.POWERS["tweedie"]},
}

Model = Callable[..., gpuirls.Fit]  # of a `Sample`, and the common options


def _on_arrays(function: Callable[..., gpuirls.Fit], **settings: object) -> Model:
    return lambda sample, **options: function(sample.x, sample.y, **settings, **options)


def _ours(model: Model) -> Contender:
    """With default options, and the standard errors formed."""

    def run(sample: Sample, _: float | None) -> np.ndarray:
        fit = model(sample, device="cpu", progress=False)
        return fit.params + 0 * np.nan_to_num(fit.bse)  # one that is on a bound has none

    return Contender("gpuirls", run)


def _error_against(find_reference: Callable[[], np.ndarray]) -> Error:
    """The reference is found when it is first needed, so that it does not take away gpuirls's first call."""
    cached = functools.cache(find_reference)
    return lambda found: relative_error(cached())(found)


def _corner(sample: Sample) -> Sample:
    return Sample(sample.x[_FIRST_ROWS, _FIRST_COLUMNS].copy(), sample.y[_FIRST_ROWS])


def glm(family: str, rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 20 * columns), columns)
    sample = Sample(x, simulate.response(x, family))
    ours = _ours(_on_arrays(gpuirls.glm, family=family, **_FAMILY_OPTIONS.get(family, {})))
    if rows <= TINY:
        rivals = [peers.STATSMODELS_GLM, peers.STATSMODELS_LOGIT]
    else:
        rivals = [peers.glum(family), peers.scikit_learn(family, "newton-cholesky")]
        if settings.full:  # it takes minutes, and never reaches the accuracy
            rivals.append(peers.scikit_learn(family, "lbfgs"))
    return Contest(
        sample,
        small=_corner(sample),
        contenders=[ours, *rivals],
        error=_error_against(lambda: reference.newton_step(x, sample.y, ours.fit(sample, None), family)),
        size=x.nbytes / 1e6,
        floors={GRAM: lambda: x.T @ x} if columns >= _WIDE else {},
        outsiders=outside_peers.glm(family),
    )


def multinomial(classes: int, rows: float, columns: int, settings: Settings) -> Contest:
    """The columns are independent, which is the best case for the peers that form no Hessian."""
    x = simulate.columns(settings.rows(rows, 10 * columns * classes), columns, correlation=0.0)
    sample = Sample(x, simulate.classes(x, classes))
    ours = _ours(_on_arrays(gpuirls.glm, family="multinomial"))
    rivals = [peers.scikit_learn_multinomial(solver) for solver in ("lbfgs", "newton-cholesky", "newton-cg")]
    return Contest(
        sample,
        small=_corner(sample),
        contenders=[ours, *rivals],
        error=_error_against(lambda: reference.multinomial_newton_step(x, sample.y, ours.fit(sample, None))),
        size=x.nbytes / 1e6,
    )


def fremtpl(rows: float, columns: int, settings: Settings) -> Contest:
    """Claim counts of French motor policies. Both contenders start from a data frame with categorical columns."""
    import pandas as pd  # spares the other cases its import, which belongs to a peer's first call

    factors = ["Area", "VehBrand", "VehGas", "Region", "VehPower"]
    numbers = ["VehAge", "DrivAge", "BonusMalus", "LogDensity"]
    raw = pd.read_csv(settings.fremtpl) if settings.fremtpl else simulate.policies(settings.rows(rows, 20_000))
    frame = raw.assign(LogDensity=np.log(raw.Density), LogExposure=np.log(raw.Exposure))
    frame = frame.astype(dict.fromkeys(factors, "category"))
    sample = Sample(frame, frame.ClaimNb, offset=frame.LogExposure)

    formula = f"ClaimNb ~ {' + '.join(factors + numbers)}"
    ours = _ours(lambda own, **options: gpuirls.glm(formula, own.x, family="poisson", offset="LogExposure", **options))
    glum = peers.glum("poisson")
    rival = replace(glum, fit=lambda own, tol: glum.fit(replace(own, x=own.x[factors + numbers]), tol))

    def exact() -> np.ndarray:
        x = pd.concat([pd.get_dummies(frame[factors], drop_first=True), frame[numbers]], axis=1).to_numpy(float)
        return reference.newton_step(
            x, sample.y.to_numpy(), ours.fit(sample, None), "poisson", sample.offset.to_numpy()
        )

    every_twentieth = sample.take(slice(None, None, 20))
    return Contest(sample, small=every_twentieth, contenders=[ours, rival], error=_error_against(exact))


def _against_own(model: Model, sample: Sample, rivals: list[Contender], outsiders: list[Outsider]) -> Contest:
    """The reference is gpuirls at a far tighter tolerance; the peers' own errors confirm it."""
    return Contest(
        sample,
        small=sample.take(_FIRST_ROWS),
        contenders=[_ours(model), *rivals],
        error=_error_against(lambda: model(sample, tol=_REFERENCE_TOLERANCE, device="cpu").params),
        size=sample.x.nbytes / 1e6,
        outsiders=outsiders,
        outsiders_lead=True,
    )


def bisquare(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 20 * columns), columns)
    sample = Sample(x, simulate.response(x, "outliers"))
    return _against_own(
        _on_arrays(gpuirls.rlm, norm="bisquare"), sample, [peers.STATSMODELS_RLM], outside_peers.bisquare()
    )


def chens_bisquare(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 10 * columns), columns)
    sample = Sample(x, simulate.response(x, "outliers"))
    contest = _against_own(_on_arrays(gpuirls.rlm, norm="bisquare", scale=1.0), sample, rivals=[], outsiders=[])
    return replace(contest, floors={GRAM: lambda: x.T @ x})


def gee(rows: float, columns: int, settings: Settings) -> Contest:
    cluster_size = 5
    clusters = settings.rows(rows, 1000) // cluster_size
    x = simulate.columns(clusters * cluster_size, columns)
    groups = np.arange(len(x)) // cluster_size
    rng = np.random.default_rng(3)
    uniform = rng.random(len(x))
    cluster_effects = rng.standard_normal(clusters)
    y = (uniform < expit(simulate.predictor(x, 1.0) + cluster_effects[groups])).astype(float)

    def model(sample: Sample, **options: Unpack[Common]) -> gpuirls.Fit:
        return gpuirls.gee(sample.x, sample.y, groups=sample.groups, family="binomial", corr="exchangeable", **options)

    return _against_own(model, Sample(x, y, groups=groups), [peers.STATSMODELS_GEE], outside_peers.exchangeable())


def median(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 1000), columns)
    y = simulate.predictor(x, 3.0) + np.random.default_rng(3).standard_t(3, len(x))
    return _against_own(
        _on_arrays(gpuirls.quantile), Sample(x, y), [peers.STATSMODELS_QUANTREG], outside_peers.median()
    )


def weibull(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 1000), columns)
    rng = np.random.default_rng(3)
    lifetime = np.exp(1 + simulate.predictor(x, 0.5)) * rng.weibull(1.5, len(x))
    censoring_time = rng.exponential(7, len(x))
    observed = Sample(x, np.minimum(lifetime, censoring_time), event=(lifetime <= censoring_time).astype(float))

    def model(sample: Sample, **options: Unpack[Common]) -> gpuirls.Fit:
        return gpuirls.aft(sample.x, sample.y, event=sample.event, **options)

    return _against_own(model, observed, [peers.LIFELINES], outside_peers.weibull())


def ordinal(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 1000), columns)
    sample, model = Sample(x, simulate.ratings(x, _RATINGS)), _on_arrays(gpuirls.glm, family="ordinal")
    return _against_own(model, sample, rivals=[], outsiders=outside_peers.ordinal())


def zero_inflated(family: str, rows: float, columns: int, settings: Settings) -> Contest:
    """Every column is in both parts, which is R's default."""
    x = simulate.columns(settings.rows(rows, 4000), columns)
    y = simulate.inflated_counts(x, None if family == "poisson" else _THETA)

    def model(sample: Sample, **options: Unpack[Common]) -> gpuirls.Fit:
        return gpuirls.glm(sample.x, sample.y, family=family, inflation=sample.x, **options)

    return _against_own(model, Sample(x, y), rivals=[], outsiders=outside_peers.zero_inflated(family))


def non_negative(rows: float, columns: int, settings: Settings) -> Contest:
    """About half of the true slopes are negative."""
    x = simulate.columns(settings.rows(rows, 1000), columns)
    model = _on_arrays(gpuirls.glm, family="poisson", bounds={f"x{j + 1}": (0, None) for j in range(columns)})
    return _against_own(model, Sample(x, simulate.response(x, "poisson")), [peers.glum_non_negative()], outsiders=[])


def firth(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 1000), columns)
    sample = Sample(x, simulate.response(x, "binomial"))
    contest = _against_own(_on_arrays(gpuirls.glm, family="binomial", firth=True), sample, rivals=[], outsiders=[])
    plain = _ours(_on_arrays(gpuirls.glm, family="binomial"))
    return replace(contest, floors={PLAIN_FIT: lambda: plain.fit(sample, None)})


def _penalized(sample: Sample, small: Sample, rivals: list[Contender]) -> Contest:
    """A logistic elastic net. The error is the objective's relative excess over the best known, at the worst penalty.

    objective = mean(log(1 + exp(eta)) - y eta) + alpha (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2)
    """
    l1_ratio = sample.l1_ratio
    model = _on_arrays(gpuirls.glm, family="binomial", l1_ratio=l1_ratio, standardize=False)

    def fit(own: Sample, tol: float | None) -> np.ndarray:
        result = model(own, alpha=own.alpha, tol=tol, device="cpu", progress=False)
        return result.details.get("path", result.params)

    def objectives(path: np.ndarray) -> np.ndarray:
        path = path.reshape(-1, 1 + sample.x.shape[1])
        if len(path) != np.size(sample.alpha):  # it gave up on the way
            return np.array([np.inf])
        intercepts, slopes = path[:, 0], path[:, 1:]
        eta = sample.x @ slopes.T + intercepts
        losses = (np.logaddexp(0, eta) - sample.y[:, None] * eta).mean(axis=0)
        penalties = l1_ratio * np.abs(slopes).sum(axis=1) + (1 - l1_ratio) * (slopes**2).sum(axis=1) / 2
        return losses + sample.alpha * penalties

    best = functools.cache(lambda: objectives(fit(sample, _PENALIZED_TOLERANCES[-1])))
    return Contest(
        sample,
        small,
        contenders=[Contender("gpuirls", fit, _PENALIZED_TOLERANCES), *rivals],
        error=lambda path: float(max((objectives(path) / best() - 1).max(), 0.0)),
    )


def _path(x: np.ndarray, y: np.ndarray, l1_ratio: float, settings: Settings) -> Contest:
    largest = np.abs((y - y.mean()) @ x).max() / len(y) / l1_ratio  # the least penalty that makes every slope zero
    alphas = largest * np.geomspace(1, 1e-3 if len(x) > x.shape[1] else 1e-2, 50)
    sample = Sample(x, y, alpha=alphas, l1_ratio=l1_ratio)
    small = replace(sample.take(_FIRST_PENALIZED_ROWS), alpha=alphas[:3])
    rivals = [peers.SKGLM_PATH, *([peers.glum_path()] if x.shape[1] <= _WIDEST_FOR_GLUM or settings.full else [])]
    outsiders = outside_peers.paths(settings.adelie)
    return replace(_penalized(sample, small, rivals), size=x.nbytes / 1e6, outsiders=outsiders, outsiders_lead=True)


def elastic_net_path(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 2000), columns)
    return _path(x, simulate.response(x, "binomial"), 0.5, settings)


def lasso_path(rows: float, columns: int, settings: Settings) -> Contest:
    """Few of the true slopes are not zero."""
    x, rng = simulate.columns(settings.rows(rows, 200), settings.rows(columns, 600), 0.5), np.random.default_rng(3)
    eta = simulate.predictor(x[:, rng.choice(x.shape[1], _TRUE_SLOPES, replace=False)], 2.0)
    return _path(x, (rng.random(len(x)) < expit(eta)).astype(float), 1.0, settings)


def sparse_ridge(rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.sparse(settings.rows(rows, 2000), settings.rows(columns, 2500), entries=50)
    y = simulate.response(x, "binomial")
    small = Sample(x[_FIRST_PENALIZED_ROWS], y[_FIRST_PENALIZED_ROWS], alpha=1e-3)
    rivals = [peers.scikit_learn_ridge(solver) for solver in peers.RIDGE_TOLERANCES]
    contest = _penalized(Sample(x, y, alpha=1 / len(y)), small, rivals)
    return replace(contest, size=(x.data.nbytes + x.indices.nbytes) / 1e6)
