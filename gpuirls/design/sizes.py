"""Refusing a model that is too wide, before anything of its size is allocated."""

from gpuirls import resources
from gpuirls.errors import DataError

MOST_COLUMNS = 20_000_000  # from a formula; each has a name, which alone would take gigabytes beyond this
_MATRICES = 7  # as large as the Gram, alive at once: the threads' sums, the factor, its inverse and the covariance


def _gram_bytes(columns: int) -> int:
    return 8 * columns**2 * _MATRICES


def gram_fits(columns: int, memory: int) -> bool:
    return _gram_bytes(columns) <= memory


def check_size(columns: int, needs_gram: bool, memory: int, cause: str = "", advice: str = "") -> None:
    """`cause` goes on from "The model has 90,000 columns", and `advice` ends the message."""
    if not columns:
        raise DataError("The model has no columns: it needs an intercept or a predictor.")
    if needs_gram and not gram_fits(columns, memory):
        raise DataError(
            f"The model has {columns:,} columns{cause}. Its Gram and covariance need "
            f"{resources.format_bytes(_gram_bytes(columns))}, and there is {resources.format_bytes(memory)}. Use fewer "
            "columns, or a glm with solver='lbfgs', which needs no Gram and gives no standard errors." + advice
        )
