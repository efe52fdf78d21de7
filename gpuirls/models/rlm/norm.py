"""A robust norm as the user chooses it, and Huber's constants and covariance."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.errors import DataError, choice, number
from gpuirls_kernels.rows.norms import NORMS
from gpuirls_kernels.rows.robust import Scaled

MAD = 0.6745  # the median of a standard normal's size, rounded as in MASS


@dataclass(frozen=True)
class Norm:
    name: str
    tuning: tuple[float, ...]
    scale: str | float  # how it is estimated, or its fixed value

    @classmethod
    def of(cls, norm: str, tuning: ArrayLike | None, scale: str | float) -> "Norm":
        usual = NORMS[choice("norm", norm, NORMS)].tuning
        own = usual if tuning is None else tuple(number("tuning", value) for value in np.atleast_1d(tuning).tolist())
        if len(own) != len(usual) or (len(own) == 3 and not own[0] <= own[1] < own[2]):
            raise DataError(f"tuning for {norm} is {'three rising numbers' if len(usual) == 3 else 'one number'}.")
        scale = choice("scale", scale, ("mad", "huber")) if isinstance(scale, str) else number("scale", scale)
        return cls(norm, own, scale)

    @property
    def settings(self) -> dict[str, object]:
        return {"norm": self.name, "tuning": list(self.tuning), "scale": self.scale}

    @property
    def convex(self) -> bool:
        return NORMS[self.name].convex

    @property
    def estimates_scale(self) -> bool:
        return isinstance(self.scale, str)

    def parameters(self, scale: float) -> Scaled:
        return Scaled(scale, *self.tuning)


def huber_dispersion(psi_squares: float, slopes: float, slope_squares: float, count: float, rank: int) -> float:
    """What multiplies the inverse of X'X in Huber's H1, from the sums of (scale psi)^2, psi' and psi'^2:

    K^2 sum (scale psi)^2 / (n - p) / mean(psi')^2,    K = 1 + (p / n) var(psi') / mean(psi')^2
    """
    if count <= rank:
        return np.nan
    mean = np.float64(slopes) / count
    variance = (slope_squares - count * mean**2) / np.float64(count - 1)
    correction = 1 + rank / count * variance / mean**2
    return float(psi_squares / (count - rank) * (correction / mean) ** 2)
