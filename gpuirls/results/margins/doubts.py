"""Variables whose mean slope, or mean contrast, is not their whole effect."""

from collections import Counter
from dataclasses import dataclass, field

from gpuirls.design.formulas.expressions import Expression
from gpuirls.errors import listing, warn
from gpuirls.results.margins.variables import FittedRows


@dataclass
class Steps:
    """What differencing has shown of each expression in each variable. The keys are (variable, expression)."""

    seen: Counter[tuple[str, str]] = field(default_factory=Counter)
    sloped: Counter[tuple[str, str]] = field(default_factory=Counter)  # it has a slope on some row
    jumping: Counter[tuple[str, str]] = field(default_factory=Counter)  # some row lies at a jump

    def __add__(self, other: "Steps") -> "Steps":
        return Steps(self.seen + other.seen, self.sloped + other.sloped, self.jumping + other.jumping)

    def note(self, name: str, text: str, has_slope: bool = False, has_jump: bool = False) -> None:
        self.seen[name, text] += 1
        self.sloped[name, text] += has_slope
        self.jumping[name, text] += has_jump

    @property
    def found(self) -> list[tuple[str, str]]:
        return [pair for pair in self.seen if self.jumping[pair] or not self.sloped[pair]]


def warn_of_steps(steps: list[tuple[str, str]]) -> None:
    """Each is a variable, and an expression that changes with it only, or also, in steps."""
    if steps:
        names = listing(dict.fromkeys(name for name, _ in steps))
        text = (
            f"The effect of {names} is a mean slope, which leaves out the steps of "
            f"{listing(dict.fromkeys(text for _, text in steps))}. It is zero if there is nothing but steps. For the "
            "change from one band to another, put the bands in a column of the table, and fit that as a factor."
        )
        warn(UserWarning(text))


def _absorbed_expressions(rows: FittedRows) -> list[Expression]:
    effects = rows.fit._inner.effects
    if not (effects and rows.design):
        return []
    texts = {rows.table.texts[key] for key in effects.labels}
    return [own for own in rows.table.expressions if own.text in texts]


def absorbed_variables(rows: FittedRows, names: list[str]) -> list[str]:
    """Those that are an absorbed factor as they stand, or a part of one that is an interaction."""
    effects = rows.fit._inner.effects
    if not effects:
        return []
    absorbed = {factor.term.name for factor in effects.factors}  # an array is known by its own name
    absorbed |= {own.key_column or own.text for own in _absorbed_expressions(rows)}
    return [name for name in names if name in absorbed]


def absorbed_steps(rows: FittedRows, names: list[str]) -> list[tuple[str, str]]:
    """The variables from which an absorbed factor is computed, each with that factor."""
    keys = _absorbed_expressions(rows)
    return [(name, own.text) for name in names for own in keys if name in own.columns]


def warn_of_absorbed(names: list[str]) -> None:
    if names:
        text = (
            f"The effects of {listing(names)} are NaN, because the absorbed effects hold a part of them. To get them, "
            f"write the factor as a term before the |, such as C({names[0]}). To leave them out, give variables=."
        )
        warn(UserWarning(text))
