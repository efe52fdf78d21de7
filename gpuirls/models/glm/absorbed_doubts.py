"""Warnings about absorbed factors that can be fitted, but give a number that is unlikely to be the one wanted."""

import numpy as np

from gpuirls.engine.engine import Engine
from gpuirls.models.glm.scoring import Scoring

_MOST_FRACTIONAL_LEVELS = 10  # so few may be doses or grades, and more are likely to be measurements
_KINDS_WITH_FRACTIONS = ("floating", "decimal", "mixed-integer-float")  # as pandas infers them
# A logit's slopes are too large by about one part in the trials of a level, so by a tenth or more up to here.
_MOST_BIASED_TRIALS = 10


def warn_of_continuous_factors(engine: Engine) -> None:
    """In the syntax of R's ivreg, what follows the bar is an instrument. Writing C(z) shows that levels are meant."""
    for term in engine.data.absorbed:
        labels = engine.data.keys[term.columns[0]]
        if len(term.columns) > 1 or term.name.startswith(("C(", "factor(", "as.factor(")):
            continue
        if len(labels) <= _MOST_FRACTIONAL_LEVELS or labels.inferred_type not in _KINDS_WITH_FRACTIONS:
            continue
        if (labels.to_numpy(float) % 1 > 0).any():
            text = (
                f"{term.name} looks continuous, but it is absorbed as a factor, with an effect for each of its "
                f"{len(labels):,} values. What follows | is never an instrument: instrumental variables are not offered. "
                f"For a slope, put it before the |. If its values are levels, write C({term.name}) after the |."
            )
            engine.warn(UserWarning(text))


def warn_of_incidental_parameters(scoring: Scoring, effects: int, slopes: int) -> None:
    """Neyman and Scott's problem: effects that rest on few trials each bias the slopes, however many there are."""
    if scoring.family.kernel != "binomial" or not slopes:
        return
    response = scoring.response
    # Beside zeros and ones, weights are a survey's. Beside proportions, they are the trials.
    trials = np.maximum(response.weight, response.nobs) if response.omitted_loss else response.nobs
    if trials <= _MOST_BIASED_TRIALS * effects:
        text = (
            f"A binomial fit with an effect for every {trials / effects:.2g} observations is biased away from zero, and "
            "more levels do not cure the bias: in matched pairs, a logit's slopes are doubled. Use a conditional logit, "
            "which for pairs is a logit on their differences with no intercept, or a linear or Poisson fit."
        )
        scoring.engine.warn(UserWarning(text))
