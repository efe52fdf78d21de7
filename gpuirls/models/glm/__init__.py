"""Generalized linear models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.design.second_predictor import SecondPredictor
from gpuirls.errors import DataError, choice
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import refuse
from gpuirls.fitting.run import run
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.bounds import Bounds, Limits
from gpuirls.models.glm.families import DEFAULT_LINKS, Family
from gpuirls.models.glm.features import require_compatible
from gpuirls.models.glm.inflated import Inflated
from gpuirls.models.glm.ordinal import Ordinal
from gpuirls.models.glm.penalties import Penalties
from gpuirls.models.glm.plan import Absorbing, Plan, draws_rows
from gpuirls.models.glm.refitting import REFITTER
from gpuirls.models.glm.sketch import Sketching
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.workers import over_dask

_OF_CLASSES = ("multinomial", "ordinal")


@with_common_options
@over_dask(in_order=draws_rows)
def glm(
    X: TableLike = None,
    y: PerRow = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    firth: bool = False,
    inflation: str | TableLike = None,
    bounds: Mapping[str, Limits] | None = None,
    absorb: PerRow = None,
    drop_singletons: bool = False,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    alpha: ArrayLike | str = 0.0,
    l1_ratio: float = 0.0,
    standardize: bool = True,
    penalty_factors: dict[str, float] | ArrayLike | None = None,
    folds: int | PerRow = None,
    solver: str = "auto",
    sampling: str | None = None,
    sample_size: int | None = None,
    refine: bool | None = None,
    seed: int = 0,
    **options: Unpack[Common],
) -> Fit:
    """Fit a generalized linear model, with the answers of R's `glm` or, under a penalty, of glmnet.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data. A binomial response may have two columns: successes and failures.
    family : str, default "gaussian"
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "tweedie", "negative_binomial",
        "quasibinomial", "quasipoisson", "multinomial" or "ordinal".
    link : str, optional
        Such as "log", "logit", "probit" or "identity". The default is the family's usual one.
    power : float, optional
        The Tweedie family's variance power, which that family requires.
    theta : float, optional
        The negative binomial's shape. By default it is estimated.
    firth : bool, default False
        Whether to add Jeffreys' penalty to a binomial or Poisson likelihood. The estimates are finite under separation.
    inflation : str or matrix, optional
        The terms of the logit of an extra zero, for a Poisson or negative binomial fit: "z1 + z2", or "1" for a constant.
        Beside a matrix, it names columns of X, or is a matrix of its own.
    bounds : dict, optional
        (lower, upper) by the name of a coefficient or a term, with None for an open end. A coefficient that ends on a
        bound has no standard error.
    absorb : str, array or list, optional
        Factors whose effects are fitted but not listed, as are those after a formula's `|`. Each is a column, an array
        or an interaction such as "a:b", and may have millions of levels. `Fit.effects` gives their effects.
    drop_singletons : bool, default False
        Whether to leave out the rows that are alone in a level of an absorbed factor.
    cov : {"model", "HC0", "HC1", "HC2", "HC3", "cluster"}, default "model"
        The kind of standard errors.
    groups : array, str or list, optional
        Each row's cluster, for cov="cluster". A list of arrays or columns gives multiway clusters.
    small_sample : bool, optional
        Whether clustered errors get fixest's factor (N - 1) / (N - K), and tests use t with one degree of freedom
        fewer than there are clusters. It is the default with absorbed effects.
    alpha : float, sequence of float or "auto", default 0
        The elastic net's strength, or a path of them, which "auto" chooses. A penalized fit has no standard errors.
    l1_ratio : float, default 0
        The lasso's share of the penalty. The rest is ridge.
    standardize : bool, default True
        Whether the penalty applies to the coefficients of standardized columns.
    penalty_factors : sequence or dict, optional
        Each slope's relative share of the penalty. A dict takes the names of coefficients or of terms.
    folds : int, array or str, optional
        Chooses among the values of `alpha` by cross-validation: the number of random folds, or each row's fold.
    solver : {"auto", "cholesky", "qr", "lbfgs", "sketch"}, default "auto"
        The default takes the quickest exact way. "cholesky" and "qr" are plain IRLS, "lbfgs" needs no Gram, and
        "sketch" starts from rows that are sampled by their influence.
    sampling : {"leverage", "uniform", "weighted", "working"}, optional
        How solver="sketch" measures a row's influence. The default is "leverage".
    sample_size : int, optional
        The rows in the sketch's first sample, which grows until its estimate settles.
    refine : bool, optional
        Whether the sketch goes on to the exact answer, as it does by default.
    seed : int, default 0
        For the sketch's sample, and for dealing rows to the folds.

    Returns
    -------
    Fit
        Aliased columns get NaN, as in R. A multinomial fit has a block of coefficients for each class but the first.
        An ordinal one has the slopes and then the thresholds, and a zero-inflated one the count's and then the inflation's.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
    >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
    >>> fit.params.round(3), fit.bse.round(3)
    (array([0.29 , 0.441]), array([0.48 , 0.099]))
    """

    def describe() -> Model:
        has_classes = choice("family", family, [*DEFAULT_LINKS, *_OF_CLASSES]) in _OF_CLASSES
        if has_classes:
            refuse({"power": power, "theta": theta}, family, "power", "theta")
            require_compatible([family] if inflation is None else [family, "inflation"])
        if family == "multinomial":
            refuse({"link": None if link == "logit" else link, **options}, family, "link", "offset")
        if solver != "sketch":
            sketch_options = {"sampling": sampling, "sample_size": sample_size, "refine": refine}
            refuse(sketch_options, f"solver={solver!r}", *sketch_options)
        if not isinstance(firth, bool | np.bool_):
            raise DataError(f"firth must be True or False, not {firth!r}.")
        absorbing = Absorbing.of(X, absorb, drop_singletons, options)
        plan = Plan(
            family=None if has_classes else Family.of(family, link, power, theta),
            errors=CovarianceType.of(cov, groups, small_sample, absorbs=bool(absorbing)),
            solver=solver,
            penalties=Penalties.of(alpha, l1_ratio, standardize, penalty_factors, folds),
            sketching=Sketching.of(sampling, sample_size, refine, seed) if solver == "sketch" else None,
            absorbing=absorbing,
            firth=bool(firth),
            bounds=Bounds.of(bounds),
        )
        if family == "ordinal":
            plan.check("ordinal")
            model = Ordinal.of(link, plan.errors, plan.regularization).model(groups)
        elif inflation is not None and inflation is not False and plan.family:
            plan.check("inflation")
            model = Inflated(plan.family, plan.errors, SecondPredictor.of(inflation, X), plan.regularization).model(
                groups
            )
        else:
            model = plan.model("glm", groups, absorb, seed, folds)
        return replace(model, refitter=REFITTER)

    return run(describe, X, y, options)
