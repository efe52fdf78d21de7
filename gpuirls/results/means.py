"""What a fit predicts, as functions of its linear predictors, and those predictors' coefficients among its `params`."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls import resources
from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.design.ties import Tie, in_turn, tied
from gpuirls.results.values import FitValues
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRowValue, Nothing, glm, ordinal
from gpuirls_kernels.rows.links import LINKS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NO_PARAMETERS = Nothing()


def link_of(fit: FitValues) -> str:
    return "logit" if fit.model == "rcm" else fit.settings.get("link", "identity")


def at_predictors(
    row: Code[AnyRowValue], eta: np.ndarray, parameters: tuple[float, ...] = _NO_PARAMETERS
) -> np.ndarray:
    """For a row function that reads nothing else of a row."""
    cpu = Cpu(INTERCEPT_ONLY, resources.threads([resources.cores()]))
    return cpu.values(Block(np.empty((len(eta), 0)), offset=eta), Request(row, np.zeros(1), parameters, columns=False))


def _width(fit: FitValues) -> int:
    assert fit._inner.layout is not None
    return len(fit._inner.layout.names)


def ordinal_slopes(fit: FitValues) -> np.ndarray:
    """For the layout's columns, whose intercept takes no part."""
    return np.append(0.0, np.nan_to_num(fit.params[: _width(fit) - 1]))


def class_probabilities(fit: FitValues, eta: np.ndarray) -> np.ndarray:
    """Of an ordinal fit, with a column for each class."""
    row, ends = ordinal.class_probability(link_of(fit)), [-np.inf, *fit.params[_width(fit) - 1 :], np.inf]
    return np.column_stack([at_predictors(row, eta, ordinal.Thresholds(*own)) for own in itertools.pairwise(ends)])


def inflated_coefficients(fit: FitValues) -> np.ndarray:
    """A line for the count and one for the inflation, each for all of the layout's columns."""
    return inflated_mean(fit).coefficients(fit)


def chance_of_extra_zero(zeta: np.ndarray) -> np.ndarray:
    return at_predictors(glm.mean("logit"), zeta)


class Mean(NamedTuple):
    """A smooth function of K predictors. Their values, and its slopes in them, are arrays of K lines."""

    ties: "csr_array"  # see `tied`
    offset_gains: np.ndarray  # what each predictor takes of the offset
    value: Callable[[np.ndarray], np.ndarray]
    slopes: Callable[[np.ndarray], np.ndarray]
    has_units: bool = False  # the predictors do, so a step in them must be in proportion to their size

    def coefficients(self, fit: FitValues) -> np.ndarray:
        return (self.ties @ np.nan_to_num(fit.params)).reshape(len(self.offset_gains), -1)


def _through_the_link(fit: FitValues, ties: list[Tie], offset_gain: float) -> Mean:
    link = link_of(fit)
    return Mean(
        tied(ties, 1, _width(fit), len(fit.params)),
        np.array([offset_gain]),
        value=lambda eta: at_predictors(glm.mean(link), eta[0]),
        slopes=lambda eta: at_predictors(glm.mean_slope(link), eta[0])[None],
        has_units=not LINKS[link].vanishes and link != "identity",
    )


def inflated_mean(fit: FitValues) -> Mean:
    """(1 - pi) mu, where pi = expit(zeta) and mu = exp(eta)."""
    assert fit._inner.predictor_columns is not None

    def value(predictors: np.ndarray) -> np.ndarray:
        return np.exp(predictors[0]) * chance_of_extra_zero(-predictors[1])

    def slopes(predictors: np.ndarray) -> np.ndarray:
        mean = value(predictors)
        return np.stack([mean, -mean * chance_of_extra_zero(predictors[1])])

    ties = tied(in_turn(list(fit._inner.predictor_columns)), 2, _width(fit), len(fit.params))
    return Mean(ties, np.array([1.0, 0.0]), value, slopes)


def means_of(fit: FitValues) -> list[Mean]:
    """An ordinal fit has P(y <= k) = F(threshold_k - eta) for each threshold. Any other has one."""
    columns, places = np.arange(_width(fit)), np.arange(len(fit.params))
    if fit._is_inflated:
        return [inflated_mean(fit)]
    if not fit._is_ordinal:  # absorbed effects hold the intercept
        return [_through_the_link(fit, [Tie(0, columns[len(columns) - len(places) :], places)], 1.0)]
    slopes, thresholds = Tie(0, columns[1:], places[: len(columns) - 1], sign=-1.0), places[len(columns) - 1 :]
    return [_through_the_link(fit, [slopes, Tie(0, columns[:1], own)], -1.0) for own in thresholds[:, None]]
