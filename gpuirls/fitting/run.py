"""What every model does: agree on the options, load the rows, open the devices, solve and report."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from gpuirls.design.dataset.resident import with_defaults_of
from gpuirls.design.loading.inputs import Input, data_of
from gpuirls.design.loading.matrices import with_second_predictor
from gpuirls.errors import callers_variables, warn_once
from gpuirls.fitting.job import Executed, Job, loaded
from gpuirls.fitting.model import Model
from gpuirls.options import Common, Options, PerRow, TableLike
from gpuirls.results.fit import Fit


def run(describe: Callable[[], Model], x: TableLike, y: PerRow, given: Common) -> Fit:
    """`execute`, for a model whose result is a fit."""
    done = execute(describe, x, y, given)
    return done.completed(done.result)


def execute(describe: Callable[[], Model], x: TableLike, y: PerRow, given: Common) -> Executed:
    with job_of(describe, x, y, given) as job:
        done = job.run()
    say(done.record.warnings)
    return done


def job_of(describe: Callable[[], Model], x: TableLike, y: PerRow, given: Common) -> AbstractContextManager[Job]:
    """From a model function's arguments. `describe` checks the model's own."""
    given = with_defaults_of(data_of(x, y, given), given)

    def check(options: Options) -> tuple[Model, Input]:
        model = describe()
        source = Input.of((x, y), given, options, model.vectors, model.response, model.surv, model.keys, model.many)
        return model, with_second_predictor(source, model.second) if model.second else source

    return loaded(check, given, callers_variables())


def say(warnings: Iterable[Warning]) -> None:
    """Each once, though every chunk or rank may have met it."""
    warn = warn_once()
    for warning in warnings:
        warn(warning)
