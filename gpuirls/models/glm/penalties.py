"""The options of a penalized fit, as in glmnet and Spark."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.errors import DataError, choice, listing, number, whole
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.options import PerRow

GIVEN = "given"


@dataclass(frozen=True)
class Penalties:
    alphas: tuple[float, ...] | None  # falling. None: a path down from the smallest that zeroes every coefficient
    l1_ratio: float = 0.0
    standardize: bool = True
    factors: dict[str, float] | list[float] | None = None
    folds: int | str | None = None  # their number, or `GIVEN` if each row has its own

    @classmethod
    def of(
        cls,
        alpha: ArrayLike | str | None,
        l1_ratio: float,
        standardize: bool,
        factors: dict[str, float] | ArrayLike | None,
        folds: int | PerRow,
    ) -> "Penalties | None":
        """Checks the user's options. None means that nothing is penalized."""
        l1_ratio, alphas = number("l1_ratio", l1_ratio, below=1, closed=True), _checked_alphas(alpha)
        if alphas == () or (folds is not None and alphas and len(alphas) < 2):
            raise DataError("folds= chooses among several penalties: give alpha='auto', or a list.")
        checked_factors = _checked_factors(factors)
        if alphas == (0.0,):
            return None
        return cls(alphas, l1_ratio, bool(standardize), checked_factors, _checked_folds(folds))

    @property
    def settings(self) -> dict[str, object]:
        alpha = "auto" if self.alphas is None else self.alphas[0] if len(self.alphas) == 1 else list(self.alphas)
        given = {name: value for name, value in (("penalty_factors", self.factors), ("folds", self.folds)) if value}
        return {"alpha": alpha, "l1_ratio": self.l1_ratio, "standardize": self.standardize, **given}

    def by_coefficient(self, coefficients: NamedCoefficients) -> np.ndarray:
        """Gives each one's factor, with zero for an intercept. As in glmnet, the others are rescaled to a mean of one."""
        is_slope = coefficients.is_slope
        factors = is_slope.astype(float)
        if isinstance(self.factors, dict):
            chosen = {name: coefficients.named("penalty_factors", name) & is_slope for name in self.factors}
            for name in sorted(
                chosen, key=lambda name: -chosen[name].sum()
            ):  # a coefficient's own overrides its term's
                if not chosen[name].any():
                    raise DataError(f"penalty_factors names {name!r}, which is not a penalized column.")
                factors[chosen[name]] = self.factors[name]
        names = coefficients.listed_slopes
        has_length = not isinstance(self.factors, list) or len(self.factors) == len(names)
        if isinstance(self.factors, list) and has_length:
            factors[is_slope] = np.resize(self.factors, np.count_nonzero(is_slope))
        if not has_length or (names and not factors.any()):
            raise DataError(f"penalty_factors needs {len(names)} numbers, not all zero, for {listing(names)}.")
        return factors / (factors[is_slope].mean() if names else 1.0)


NO_PENALTY = Penalties((0.0,))


def path_details(alphas: Sequence[float], chosen: int, params: Sequence[np.ndarray]) -> dict[str, Any]:
    """Gives what a fit's `details` say of its path, if it has one."""
    return (
        {"alpha": float(alphas[chosen]), "alphas": np.array(alphas), "path": np.array(params)}
        if len(alphas) > 1
        else {}
    )


def _checked_alphas(alpha: ArrayLike | str | None) -> tuple[float, ...] | None:
    if isinstance(alpha, str):
        choice("alpha", alpha, ["auto"])
        return None
    values = np.ravel(0.0 if alpha is None else alpha).tolist()
    return tuple(sorted({number("alpha", value, closed=True) for value in values}, reverse=True))


def _checked_folds(folds: int | PerRow) -> int | str | None:
    is_number = folds is None or isinstance(folds, numbers.Number)
    return folds and whole("folds", folds, 2) if is_number else GIVEN


def _checked_factors(factors: dict[str, float] | ArrayLike | None) -> dict[str, float] | list[float] | None:
    if factors is None:
        return None
    if isinstance(factors, dict):
        return {name: number("penalty_factors", value, closed=True) for name, value in factors.items()}
    return [number("penalty_factors", value, closed=True) for value in np.ravel(factors).tolist()]
