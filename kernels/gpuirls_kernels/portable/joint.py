"""Each row's own scores under K predictors, which a sandwich needs and a sweep only adds up."""

from gpuirls_kernels.arguments import F64, ParameterValues, Strided, Vectors, read, write
from gpuirls_kernels.code import Code, Kernel, factory
from gpuirls_kernels.primitives import worker, workers
from gpuirls_kernels.rows import AnyJointRow, Predictors
from gpuirls_kernels.rows.tally import counted, parameter_reader, record_at


@factory
def row_scores(row: Code[AnyJointRow]) -> Kernel:
    """`eta`, `scratch` and `scores` each have `size` lines of `stop` numbers."""
    terms_of, named = row.build().terms, parameter_reader(row.build().parameters)

    def kernel(
        start: int,
        stop: int,
        size: int,
        eta: F64,
        vectors: Vectors,
        parameters: ParameterValues,
        scratch: F64,
        scores: F64,
    ) -> None:
        for i in range(start + worker(), stop, workers()):
            record, score, spare = record_at(vectors, i), Strided(scores, i, stop), Strided(scratch, i, stop)
            predictors = Predictors(size, Strided(eta, i, stop), record.offset, score, False, spare, spare)
            terms_of(predictors, record.observation, named(parameters))
            for k in range(size):
                write(score, k, counted(record, read(score, k)))

    return kernel
