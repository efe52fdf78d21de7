"""What a regression table says of a fit, whichever library draws it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuirls.design.key_terms import is_key, split_formula, split_responses
from gpuirls.errors import printable
from gpuirls.results.means import link_of
from gpuirls.results.values import FitValues

_RESPONSE_OF_A_MATRIX = "y"


class LeastSquares(NamedTuple):
    """The statistics that R's `summary.lm` gives. Each is None where it has no meaning."""

    r2: float | None = None
    adjusted_r2: float | None = None
    residual_sd: float | None = None
    f_statistic: float | None = None
    f_pvalue: float | None = None
    model_df: float | None = None


def response_name(fit: FitValues) -> str:
    parts = split_responses(split_formula(fit.formula)[0])[0] if fit.formula else []
    return printable(" + ".join(parts).replace("`", "")) or _RESPONSE_OF_A_MATRIX


def coefficients(fit: FitValues, alpha: float) -> pd.DataFrame:
    """The columns of `Fit.to_frame`. An aliased coefficient has no row, so a table leaves its cell empty."""
    table = pd.DataFrame(fit._reference.table(fit.params, fit.bse, alpha), [printable(name) for name in fit.names])
    return table[~np.isnan(fit.params)]


def absorbed_names(fit: FitValues) -> list[str]:
    effects = fit._inner.effects
    return [printable(factor.term.name) for factor in effects.factors] if effects else []


def covariance_kind(fit: FitValues) -> str | None:
    """As `cov=` names it, or None if there are no standard errors."""
    if fit._inner.covariance is None:
        return None
    return fit.settings.get("cov", "cluster" if fit.model == "gee" else "model")


def cluster_names(fit: FitValues) -> list[str]:
    """Empty if the errors are not clustered, or if the clusters' names are not known."""
    inner = fit._inner
    if covariance_kind(fit) != "cluster":
        return []
    if inner.source and inner.source.clusters:
        texts = inner.source.texts()
        are_named = all(texts[key] for way in inner.source.clusters for key in way.columns)
        return [printable(way.name) for way in inner.source.clusters] if are_named else []
    # A loaded fit knows its keys, but not which were clusters, unless there is only one.
    keys = [text for name, text in inner.vectors.items() if is_key(name)]
    return [printable(keys[0])] if len(keys) == 1 and keys[0] else []


def least_squares(fit: FitValues) -> LeastSquares:
    """From the deviance D and the null deviance D0, on df and df0 degrees of freedom:

    R^2 = 1 - D / D0,  adjusted R^2 = 1 - (D / df) / (D0 / df0),  F = ((D0 - D) / (df0 - df)) / (D / df)
    """
    inner = fit._inner
    is_linear = inner.family is not None and inner.family.name == "gaussian" and link_of(fit) == "identity"
    if not (is_linear and inner.layout and fit.null_deviance) or fit.deviance is None:
        return LeastSquares()
    r2 = 1 - fit.deviance / fit.null_deviance
    if inner.covariance is None or not fit.df_resid > 0:  # a penalized fit has no whole degrees of freedom
        return LeastSquares(r2)

    null_df, variance = fit.nobs - inner.layout.intercept, fit.deviance / fit.df_resid
    found = LeastSquares(r2, 1 - variance / (fit.null_deviance / null_df), variance**0.5)
    model_df = null_df - fit.df_resid
    if covariance_kind(fit) != "model" or not (model_df > 0 and variance > 0):  # F assumes independent, equal errors
        return found
    explained = (fit.null_deviance - fit.deviance) / variance
    pvalue = fit._reference.joint_pvalue(explained, round(model_df))
    return found._replace(f_statistic=explained / model_df, f_pvalue=pvalue, model_df=model_df)
