"""The bounds and the penalty on a fit's coefficients, which every likelihood takes in the same form."""

from dataclasses import dataclass

from gpuirls.models.glm.bounds import Bounds
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.models.glm.penalties import Penalties
from gpuirls.results.fit import Fit
from gpuirls.solvers.box import Box


@dataclass(frozen=True)
class Regularization:
    bounds: Bounds | None = None
    penalties: Penalties | None = None

    @property
    def settings(self) -> dict[str, object]:
        return (self.penalties.settings if self.penalties else {}) | (self.bounds.settings if self.bounds else {})

    @property
    def allows_centring(self) -> bool:
        return not self.bounds or self.bounds.allows_centring

    def box(self, coefficients: NamedCoefficients) -> Box | None:
        return self.bounds.box(coefficients) if self.bounds else None

    def with_held_named(self, coefficients: NamedCoefficients, fit: Fit) -> Fit:
        return self.bounds.with_held_named(coefficients, fit) if self.bounds else fit
