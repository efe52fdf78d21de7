"""What a sweep does round every row function: apply the frequency, pass over weights of zero, and check the input."""

from collections.abc import Callable
from typing import NamedTuple

from gpuirls_kernels.arguments import ParameterValues, Strided, Vectors, read
from gpuirls_kernels.primitives import load_or
from gpuirls_kernels.rows import AnyJointRow, AnyRow, Observation, Parameters, Predictors

# The scalars that a sweep adds up, in order. A row function's own sums follow them.
COUNT, PROBE, LOSS, SQUARES, FIRST_OWN = range(5)
MOST_OWN_SUMS = 7
SCALARS = FIRST_OWN + MOST_OWN_SUMS


class Record(NamedTuple):
    """All that the vectors hold for one row."""

    observation: Observation
    freq: float
    offset: float


def record_at(vectors: Vectors, row: int) -> Record:
    y, weight, extra = (
        load_or(vectors.y, row, 0.0),
        load_or(vectors.weights, row, 1.0),
        load_or(vectors.extra, row, 0.0),
    )
    return Record(Observation(y, weight, extra), load_or(vectors.freq, row, 1.0), load_or(vectors.offset, row, 0.0))


def with_response(record: Record, y: float) -> Record:
    """For a fit that has a response of its own. A gap in that is no observation."""
    observation, is_known = record.observation, y == y
    return Record(
        Observation(y if is_known else 0.0, observation.weight, observation.extra),
        record.freq if is_known else 0.0,
        record.offset,
    )


def field_count(kind: type[tuple[float, ...]]) -> int:
    return len(vars(kind)["_fields"])


def parameter_reader(kind: type[Parameters]) -> Callable[[ParameterValues], Parameters]:
    """Gives a kernel's four numbers the names that a row function knows them by."""
    fields = field_count(kind)

    def named(values: ParameterValues) -> Parameters:
        return kind(*values[:fields])  # type: ignore[arg-type]  # mypy knows it only as a tuple

    return named


def counted(record: Record, value: float) -> float:
    """`value` for each of the row's repeats. A row of weight zero gives zero, even if `value` is not finite."""
    return record.freq * value if (record.observation.weight > 0.0) & (record.freq > 0.0) else 0.0


def tally(totals: Strided, record: Record, suspect: float, values: tuple[float, ...]) -> None:
    """Adds a row to the scalars. `values` are its loss, its squares and its own sums.

    The probe stays zero unless a weight is negative, or a weight or `suspect` is not finite: zero times an infinity
    is NaN. A bad value in X reaches `suspect` through eta, so checking the data needs no pass of its own.
    """
    weight, at, stride = record.observation.weight, totals.first, totals.stride
    negative = (weight < 0.0) | (record.freq < 0.0)
    totals.values[at + COUNT * stride] += counted(record, 1.0)
    totals.values[at + PROBE * stride] += 0.0 * (suspect + weight + record.freq) + (1.0 if negative else 0.0)
    for index in range(len(values)):
        totals.values[at + (LOSS + index) * stride] += counted(record, values[index])


def tallied(row: AnyRow) -> Callable[[float, Record, ParameterValues, Strided], tuple[float, float]]:
    """`row` as a sweep calls it, on the predictor without its offset. It gives the score and the curvature."""
    terms_of, named, y_is_bound = row.terms, parameter_reader(row.parameters), row.y_is_bound

    def tallied_row(
        predictor: float, record: Record, parameters: ParameterValues, totals: Strided
    ) -> tuple[float, float]:
        eta, y = predictor + record.offset, record.observation.y
        terms = terms_of(eta, record.observation, named(parameters))
        excused = y_is_bound & (y == y)  # a bound may be infinite, but not NaN
        tally(totals, record, eta + (0.0 if excused else y), (terms.loss, terms.squares) + terms.sums[:])
        return counted(record, terms.score), counted(record, terms.curvature)

    return tallied_row


def tallied_jointly(row: AnyJointRow) -> Callable[[Predictors, Record, ParameterValues, Strided], None]:
    """The same for K predictors. The derivatives that it writes are those of one repeat, and not yet `counted`."""
    terms_of, named = row.terms, parameter_reader(row.parameters)

    def tallied_row(predictors: Predictors, record: Record, parameters: ParameterValues, totals: Strided) -> None:
        suspect = read(predictors.eta, 0) + record.offset + record.observation.y
        terms = terms_of(predictors, record.observation, named(parameters))
        tally(totals, record, suspect, (terms.loss, terms.squares) + terms.sums[:])

    return tallied_row
