"""What a fit holds. The public `Fit` adds the methods."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.design.dependence import Dependence
from gpuirls.design.layout import Layout
from gpuirls.design.loading.inputs import Input
from gpuirls.design.observations import Observations
from gpuirls.design.second_predictor import PredictorColumns
from gpuirls.engine.engine import Stage
from gpuirls.errors import DataError
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.inference.significance import Reference
from gpuirls.options import Common

if TYPE_CHECKING:
    from gpuirls.design.formulas.coding import Design
    from gpuirls.results.effects import Effects

CurveFunction: TypeAlias = Callable[..., ArrayLike]  # the user's model(x, params) or jac(x, params), in nls

# Among the `details` of a fit with clustered errors.
CLUSTER_COUNTS = "cluster_counts"  # the clusters of each way, by its name
VANISHED_ERRORS = "vanished_errors"  # the names of the coefficients whose errors are only rounding, if there are any

_COUNTS = ("nobs", "df_resid")  # whole numbers, unless frequency weights are fractions


class RowFamily(NamedTuple):
    """A GLM family, as the row functions know it."""

    name: str
    shape: float  # Tweedie's power, or the negative binomial's parameter


class Rerun(NamedTuple):
    """The fitted rows once more, and where to work on them."""

    source: Input
    options: Common


class Submodel(NamedTuple):
    deviance: float
    rank: int
    converged: bool


class Refitter(Protocol):
    """What a model can do again, for the analysis that follows its fit. Each method may refuse, by name."""

    def submodels(self, fit: "FitValues", rerun: Rerun, kept: Sequence[np.ndarray], method: str) -> list[Submodel]:
        """The fit on the columns in each mask, which covers the layout's names."""

    def profile_limits(self, fit: "FitValues", rerun: Rerun, critical_value: float) -> np.ndarray: ...

    def replicates(self, fit: "FitValues", rerun: Rerun, count: int, seed: int) -> np.ndarray:
        """A bootstrap's coefficients. It draws the source's clusters, if it has any."""


@dataclass(frozen=True)
class Inner:
    """What inference and prediction need, and users do not see."""

    layout: Layout | None  # None if the model has no linear predictor
    covariance: Covariance | None  # None if the fit has no standard errors
    inverse_gram: Symmetric | None = None  # (X'WX)^-1, centred as the covariance is; None if there are no leverages
    student: bool = False  # a dispersion was estimated, so statistics are referred to t and F
    family: RowFamily | None = None
    design: "Design | None" = None  # None if the fit was made from a matrix
    vectors: dict[str, str | None] = field(default_factory=dict)  # a block's field -> its column, or None for an array
    observations: Observations | None = None
    dependence: Dependence | None = None  # among the columns, if some are aliased
    cluster_df: int | None = None  # of t and F, in place of the usual laws, under `small_sample`
    effects: "Effects | None" = None  # absorbed ones. They hold the layout's intercept, so the coefficients do not.
    predictor_columns: PredictorColumns | None = None  # of a zero-inflated fit
    source: Input | None = None  # the data that was fitted; never saved
    curve: CurveFunction | None = None  # never saved
    refitter: "Refitter | None" = None  # not saved either: `load` finds it by the model's name
    options: dict[str, Any] = field(default_factory=dict)  # where the fit ran, and how far, for refits; never saved

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"source": None, "curve": None, "options": {}}

    def state_without_rows(self, is_left_out: Callable[[object], bool]) -> dict[str, object]:
        """For a pickle between Dask's client and workers. It keeps the source if all of its rows are left out."""
        if source := self.source:
            arrays = [source.data, *(value for _, value in source.vectors.values() if not isinstance(value, str))]
            source = replace(source, stamps={}) if all(map(is_left_out, arrays)) else None
        return self.__dict__ | {"source": source}

    def refuse_effects(self, method: str) -> None:
        if self.effects:
            raise DataError(
                f"{method} needs the covariance of the absorbed effects, which is not formed. For one factor, write it "
                "as a term, such as C(shop)."
            )

    def require_covariance(self) -> Covariance:
        if self.covariance is None:
            raise DataError("This fit has no covariance: it is penalized, or was solved without a Gram.")
        return self.covariance


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitValues:
    """The attributes of `Fit`, which describes them."""

    names: tuple[str, ...]
    params: np.ndarray
    nobs: float
    df_resid: float
    converged: bool
    n_iter: int
    scale: float = 1.0
    llf: float | None = None
    aic: float | None = None
    bic: float | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    objective: float | None = None
    theta: float | None = None
    corr_param: float | np.ndarray | None = None
    details: dict[str, Any] = field(default_factory=dict)
    model: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    formula: str | None = None
    n_dropped: int = 0
    history: tuple[Stage, ...] = ()
    device: str = "cpu"
    topology: str = ""
    _inner: Inner

    def __post_init__(self) -> None:
        """Makes the arrays read-only, and the numbers Python's own, which print plainly."""
        attributes = vars(self)
        for name, value in attributes.items():
            if isinstance(value, np.ndarray):
                _read_only(value)
            elif name in _COUNTS and float(value).is_integer():
                attributes[name] = int(value)
            elif isinstance(value, np.generic):
                attributes[name] = value.item()

    @property
    def approximate(self) -> bool:
        """Whether the estimate comes from a sample of the rows."""
        return bool(self.details.get("approximate"))

    @functools.cached_property
    def bse(self) -> np.ndarray:
        """The standard errors, with NaN where there is none."""
        covariance = self._inner.covariance
        if covariance is None:
            return _read_only(np.full(len(self.names), np.nan))
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        if VANISHED_ERRORS in self.details:
            errors[self._has_vanished_error] = np.nan
        return _read_only(errors)

    @functools.cached_property
    def tvalues(self) -> np.ndarray:
        """Each coefficient over its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return _read_only(self.params / self.bse)

    @functools.cached_property
    def pvalues(self) -> np.ndarray:
        """Two-sided: from Student's t where a dispersion is estimated, and otherwise from the normal law."""
        return _read_only(self._reference.two_sided_pvalues(self.tvalues))

    @property
    def _reference(self) -> Reference:
        if self._inner.cluster_df is not None:
            return Reference(True, self._inner.cluster_df)
        return Reference(self._inner.student, self.df_resid)

    def _with_loglikelihood_shifted(self, shift: float) -> Self:
        if not shift or self.llf is None or self.aic is None or self.bic is None:
            return self
        return replace(self, llf=self.llf + shift, aic=self.aic - 2 * shift, bic=self.bic - 2 * shift)

    @property
    def _has_classes(self) -> bool:
        return "classes" in self.details

    @property
    def _is_ordinal(self) -> bool:
        return self.settings.get("family") == "ordinal"

    @property
    def _is_multinomial(self) -> bool:
        return self._has_classes and not self._is_ordinal

    @property
    def _is_inflated(self) -> bool:
        return self._inner.predictor_columns is not None

    @property
    def _has_blocks_of_columns(self) -> bool:
        """Whether each predictor has a coefficient for every column, as is usual."""
        return not (self._is_ordinal or self._is_inflated)

    @property
    def _on_a_bound(self) -> np.ndarray:
        """A mask of the coefficients."""
        return np.isin(self.names, self.details.get("on_a_bound", []))

    @property
    def _has_vanished_error(self) -> np.ndarray:
        """A mask of the coefficients whose clustered errors are only rounding."""
        vanished = set(self.details.get(VANISHED_ERRORS, ()))
        return np.array([name in vanished for name in self.names], bool)


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
