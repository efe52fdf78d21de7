"""GLM families as the user names them: links, valid responses, dispersion and log-likelihood."""

import math
from dataclasses import dataclass

import numpy as np

from gpuirls.design.block import Block
from gpuirls.design.checks import Rule
from gpuirls.design.local_rows import Response
from gpuirls.errors import DataError, choice, number
from gpuirls.results.values import RowFamily
from gpuirls_kernels.rows.families import FAMILIES
from gpuirls_kernels.rows.glm import Shape
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.special import stirling_remainder

DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "inverse",
    "inverse_gaussian": "inverse_squared",
    "tweedie": "log",
    "negative_binomial": "log",
    "quasibinomial": "logit",
    "quasipoisson": "log",
}
_FIXED_DISPERSION = ("binomial", "poisson", "negative_binomial")
_OTHER_CONVEX_LINKS = {
    "binomial": ("probit", "cloglog", "log", "identity"),
    "poisson": ("identity", "sqrt"),
    "gamma": ("log",),
    "negative_binomial": ("log",),
    "inverse_gaussian": ("inverse",),
}
_WHOLE_POWERS: dict[float, str] = {0: "gaussian", 1: "poisson", 2: "gamma", 3: "inverse_gaussian"}


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    shape: float | None = None  # the Tweedie power, or theta

    @classmethod
    def of(
        cls, family: str, link: str | None = None, power: float | None = None, theta: float | None = None
    ) -> "Family":
        choice("family", family, DEFAULT_LINKS)
        link = DEFAULT_LINKS[family] if link is None else choice("link", link, LINKS)
        for option, value, owner in (("power", power, "tweedie"), ("theta", theta, "negative_binomial")):
            if value is not None and family != owner:
                raise DataError(f"{option}= belongs to family={owner!r}, not to {family!r}.")
        if family == "tweedie":
            if power is None or 0 < number("power", power, closed=True) < 1:
                raise DataError("family='tweedie' needs power=: 0, or 1 and above, as in power=1.5.")
            return cls(family, link, float(power))
        return cls(family, link, None if theta is None else number("theta", theta))

    @property
    def settings(self) -> dict[str, object]:
        shape = {"power" if self.name == "tweedie" else "theta": self.shape} if self.shape is not None else {}
        return {"family": self.name, "link": self.link, **shape}

    @property
    def kernel(self) -> str:
        """Its name among the row functions."""
        if self.name == "tweedie" and self.shape is not None:
            return _WHOLE_POWERS.get(self.shape, "positive_tweedie" if self.shape > 2 else "tweedie")
        if self.name == "negative_binomial" and self.shape in (None, math.inf):
            return "poisson"
        return self.name.removeprefix("quasi")

    @property
    def parameters(self) -> Shape:
        return Shape(self.shape or 0.0)

    @property
    def for_rows(self) -> RowFamily:
        """What a fit keeps, to compute residuals later."""
        return RowFamily(self.kernel, self.parameters.shape)

    @property
    def is_canonical(self) -> bool:
        """Whether Fisher scoring is Newton's method."""
        return self.link == DEFAULT_LINKS.get(self.kernel) and self.kernel not in ("tweedie", "negative_binomial")

    @property
    def is_least_squares(self) -> bool:
        return (self.kernel, self.link) == ("gaussian", "identity")

    @property
    def is_log_linear(self) -> bool:
        return (self.kernel, self.link) == ("poisson", "log")

    @property
    def takes_any_eta(self) -> bool:
        """Whether the link keeps the mean in the family's range: a distribution function, or the exponential."""
        return LINKS[self.link].vanishes and (self.link == "log") != (self.kernel == "binomial")

    @property
    def can_separate(self) -> bool:
        """Whether a response can lie at an end of the mean's range, which the link reaches only at infinity.

        Under the log link, zero is such an end even for a Gaussian response.
        """
        return LINKS[self.link].vanishes and FAMILIES[self.kernel].closed

    @property
    def has_convex_loss(self) -> bool:
        """Whether the loss is convex in the predictor for every response, so that any start leads to one optimum."""
        if self.kernel.endswith("tweedie"):
            return self.link == "log" and self.kernel == "tweedie"  # powers from 1 to 2
        return self.is_canonical or self.link in _OTHER_CONVEX_LINKS.get(self.kernel, ())

    @property
    def fixed_dispersion(self) -> bool:
        return self.name in _FIXED_DISPERSION

    @property
    def free_theta(self) -> bool:
        return self.name == "negative_binomial" and self.shape is None

    @property
    def response(self) -> Response:
        return Response.BINARY if self.kernel == "binomial" else Response.NUMBER

    @property
    def rule(self) -> Rule:
        family = FAMILIES[self.kernel]
        if family.highest == 1:
            demand = (
                "must lie between 0 and 1 (for counts, give cbind(successes, failures), or the proportion with the "
                "trials as weights)"
            )
        else:
            demand = "must not be negative" if family.closed else "must be positive"

        def holds(block: Block) -> np.ndarray:
            return (block.y <= family.highest) & (
                block.y >= family.lowest if family.closed else block.y > family.lowest
            )

        return Rule("y", holds, f"a {self.name} response {demand}")

    def level(self, mean: float) -> float:
        """The predictor that gives about this mean, or NaN if the link cannot reach it."""
        family = FAMILIES[self.kernel]
        try:
            return LINKS[self.link].forward(mean if family.lowest < mean < family.highest else family.start(mean, 1.0))
        except (ValueError, ZeroDivisionError):
            return math.nan

    def loglikelihood(self, deviance: float, constant: float, weight: float, count: float) -> float | None:
        """R's, in which a free dispersion is the deviance over the total weight. `constant` is `Family.constant`'s sum."""
        if self.fixed_dispersion:
            return constant - deviance / 2
        dispersion = np.float64(deviance) / (count if self.name == "gaussian" else weight)
        if self.name == "gaussian":
            return (constant - count * (np.log(2 * np.pi * dispersion) + 1)) / 2
        if self.name == "inverse_gaussian":
            return -(3 * constant + weight * (np.log(2 * np.pi * dispersion) + 1)) / 2
        if self.name == "gamma":
            return -weight * ((np.log(2 * np.pi * dispersion) + 1) / 2 + stirling_remainder(1 / dispersion)) - constant
        return None
