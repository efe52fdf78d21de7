"""R's `Surv(...)` on the left of a formula, taken apart into the response and the `event` or `upper` of `aft`."""

import ast
from dataclasses import dataclass

from gpuirls.design import syntax
from gpuirls.errors import DataError

_PARAMETERS = ("time", "time2", "event", "type")  # in R's order


@dataclass(frozen=True)
class Surv:
    """Each member is the text of an expression."""

    response: str
    event: str | None = None
    upper: str | None = None
    open_ended: bool = False  # a missing bound is an open end, and no gap

    @classmethod
    def parse(cls, left_side: str) -> "Surv | None":
        """None if the text is not a call of Surv."""
        call = syntax.parse(left_side)
        if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "Surv"):
            return None
        named = {keyword.arg: keyword.value for keyword in call.keywords}
        unnamed = [name for name in _PARAMETERS if name not in named]
        given = named | dict(zip(unnamed, call.args, strict=False))
        censoring = getattr(given.pop("type", ast.Constant("right")), "value", None)
        texts = {name: syntax.source_of(value) for name, value in given.items()}
        time, others = texts.pop("time", None), list(texts.values())

        if time and len(others) <= 1 and set(texts) <= set(_PARAMETERS):
            if censoring == "right":
                return cls(time, event=others[0]) if others else cls(time, upper=time)
            if censoring == "left" and others:
                return cls(f"_left_censored({time}, {others[0]})", upper=time)
            if censoring == "interval2" and others:
                lower, upper = time, others[0]
                return cls(
                    f"_open_ended({lower}, {upper}, -np.inf)",
                    upper=f"_open_ended({upper}, {lower}, np.inf)",
                    open_ended=True,
                )
        raise DataError(
            f"{left_side.strip()} is not offered. Write Surv(time, event), Surv(time, event, type='left') or "
            "Surv(lower, upper, type='interval2'). Start and stop times are not offered."
        )
