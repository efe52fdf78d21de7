"""Which of a GLM's features combine. Two do unless one needs something that the other lacks."""

import enum
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from gpuirls.errors import DataError


class Need(enum.StrEnum):
    """Each value completes the sentence "It needs ..."."""

    ONE_PREDICTOR = "one linear predictor, with one weight for each row"
    COUNTS = "a Poisson or negative binomial count"
    KNOWN_VARIANCE = "a variance function that has nothing to estimate"
    FORMED_COLUMNS = "a formed column for every coefficient"
    COVARIANCE = "a covariance of the exact, unpenalized estimate"
    LEAST_SQUARES = "steps that are unpenalized least squares on the rows"
    PLAIN_SCORE = "a score that each row gives by itself"
    FREE_COEFFICIENTS = "coefficients that may take any value"
    CONCAVE_BLOCKS = "a concave likelihood whose coefficients are all those of columns"
    HELD_OUT_LOSS = "one loss that can be summed on the rows that a fold leaves out"


class Feature(NamedTuple):
    words: str  # that name it in a refusal
    needs: tuple[Need, ...] = ()
    lacks: tuple[Need, ...] = ()


_TIED_PREDICTORS = (Need.ONE_PREDICTOR, Need.CONCAVE_BLOCKS, Need.HELD_OUT_LOSS)

FEATURES = {
    "absorb": Feature("absorbing effects", (Need.ONE_PREDICTOR,), (Need.FORMED_COLUMNS, Need.HELD_OUT_LOSS)),
    "penalty": Feature("a penalty (alpha=)", lacks=(Need.COVARIANCE, Need.LEAST_SQUARES)),
    "firth": Feature(
        "firth=True",
        needs=(Need.ONE_PREDICTOR, Need.KNOWN_VARIANCE, Need.FORMED_COLUMNS),
        lacks=(Need.PLAIN_SCORE, Need.HELD_OUT_LOSS),
    ),
    "bounds": Feature("bounds=", lacks=(Need.FREE_COEFFICIENTS,)),
    "ordinal": Feature("family='ordinal'", lacks=(*_TIED_PREDICTORS, Need.COUNTS)),
    "multinomial": Feature("family='multinomial'", lacks=(Need.ONE_PREDICTOR, Need.COUNTS)),
    "inflation": Feature("inflation=", needs=(Need.COUNTS,), lacks=_TIED_PREDICTORS),
    "theta": Feature("a negative binomial without theta=", lacks=(Need.KNOWN_VARIANCE, Need.HELD_OUT_LOSS)),
    "sandwich": Feature("a robust or clustered cov=", needs=(Need.COVARIANCE,)),
    "leverage": Feature(
        "cov='HC2' or cov='HC3', which needs leverages,",
        needs=(Need.ONE_PREDICTOR, Need.FORMED_COLUMNS, Need.COVARIANCE),
    ),
    "lbfgs": Feature("solver='lbfgs'", needs=(Need.FORMED_COLUMNS, Need.PLAIN_SCORE, Need.CONCAVE_BLOCKS)),
    "qr": Feature("solver='qr'", needs=(Need.FORMED_COLUMNS, Need.LEAST_SQUARES, Need.CONCAVE_BLOCKS)),
    "sketch": Feature(
        "solver='sketch'",
        needs=(Need.ONE_PREDICTOR, Need.FORMED_COLUMNS, Need.LEAST_SQUARES, Need.PLAIN_SCORE, Need.FREE_COEFFICIENTS),
    ),
    "folds": Feature("folds=", needs=(Need.HELD_OUT_LOSS,)),
    "approximate": Feature("refine=False", needs=(Need.KNOWN_VARIANCE,), lacks=(Need.COVARIANCE,)),
}


def conflicts(names: Collection[str]) -> Iterator[tuple[Feature, Feature, Need]]:
    """Yields each feature that needs something, the feature that lacks it, and what that is."""
    for needing, lacking in itertools.permutations((FEATURES[name] for name in names), 2):
        yield from ((needing, lacking, need) for need in needing.needs if need in lacking.lacks)


def require_compatible(names: Collection[str]) -> None:
    """Refuses the first pair of these features that does not combine, and gives the reason."""
    if conflict := next(conflicts(names), None):
        needing, lacking, need = conflict
        raise DataError(f"{needing.words} does not apply together with {lacking.words}: it needs {need}.")
