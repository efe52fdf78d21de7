"""Formulas. formulaic parses them, and decides which factors lose a level."""

import functools
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import formulaic
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Operator, OrderedSet, Term, Token

from gpuirls.design import syntax
from gpuirls.errors import DataError

# A formula's operators multiply its terms, so a short one can ask for more than could ever be listed.
MOST_TERMS = 50_000  # that one `*`, `:` or `**` may give
HIGHEST_ORDER = 20  # n, in (a + b + ...)**n
_MOST_MULTIPLICATIONS = 500_000  # of terms, for one `**`: a few seconds
MOST_CROSSED_FACTORS = 10  # categorical ones in a term; the search for its full-rank coding doubles with each

_INTERCEPT = ("1",)
_HIDDEN = "_gpuirls_factor_{}_"

_Expansion = Callable[[Collection[Term], Collection[Term]], Collection[Term]]  # an operator's terms, from its two sides


def _limit_terms(count: int) -> None:
    if count > MOST_TERMS:
        raise DataError(
            f"The formula expands to more than {MOST_TERMS:,} terms. `a * b * c` has every interaction of its parts; "
            "`(a + b + c)**2` stops at pairs."
        )


def _product(expand: _Expansion) -> _Expansion:
    def limited(left: Collection[Term], right: Collection[Term]) -> Collection[Term]:
        _limit_terms(len(left) * len(right))
        return expand(left, right)

    return limited


def _power(expand: _Expansion) -> _Expansion:
    """formulaic forms all m^n products of m terms. Dropping repeats at each step gives the same terms, in order."""

    def limited(terms: Collection[Term], exponent: Collection[Term]) -> Collection[Term]:
        written = str(next(iter(exponent)))
        if not written.isdigit() or int(written) < 2:
            return expand(terms, exponent)
        order = int(written) if len(terms) > 1 else 1
        if order > HIGHEST_ORDER:
            raise DataError(f"The formula raises terms to the degree {order:,}, and the highest is {HIGHEST_ORDER}.")
        counts = [sum(math.comb(len(terms), k) for k in range(1, step + 1)) for step in range(1, order + 1)]
        _limit_terms(counts[-1])
        if sum(counts[:-1]) * len(terms) > _MOST_MULTIPLICATIONS:
            raise DataError(f"The formula's {len(terms):,} terms to the degree {order} are too many to expand.")
        expanded = terms
        for _ in range(order - 1):
            expanded = OrderedSet(first * second for first in expanded for second in terms)
        return expanded

    return limited


class _LimitedOperators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        limits = {"*": _product, ":": _product, "**": _power, "^": _power}
        operators = super().operators
        for operator in operators:
            if operator.symbol in limits:
                operator._to_terms = limits[operator.symbol](operator._to_terms)
        return operators


@functools.cache
def _parser() -> DefaultFormulaParser:
    return DefaultFormulaParser(operator_resolver=_LimitedOperators())


def _refuse_random_effects(tokens: list[Token]) -> None:
    depth = 0
    for token in tokens:
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token == "(" else -1 if token.token == ")" else 0
        elif depth and token.kind is Token.Kind.OPERATOR and "|" in token.token:
            raise DataError(
                "Random effects, as in (1|g), are not offered. Use C(g) for fixed effects, cov='cluster' with groups= "
                "for clustered standard errors, or gee for a marginal model."
            )


def _hide_r_syntax(text: str, tokens: list[Token]) -> tuple[str, dict[str, str]]:
    """The formula with a plain name for each factor that formulaic would misread, and what the names stand for.

    It rewrites a factor by Python's rules, which would turn `I((a + b)^2)` into `I(a + b ^ 2)`.
    """
    names: dict[str, str] = {}
    pieces, done = [], 0
    for token in tokens:
        if token.kind is Token.Kind.PYTHON and ("^" in token.token or "as.factor" in token.token):
            start = text.index(token.token, max(token.source_start, done))
            name = names.setdefault(syntax.tidied(token.token), _HIDDEN.format(len(names)))
            pieces += [text[done:start], name]
            done = start + len(token.token)
    return "".join([*pieces, text[done:]]), {name: factor for factor, name in names.items()}


def _idle_power(tokens: list[Token]) -> str | None:
    """A variable that is raised to a power outside I(), where that leaves it as it is."""
    for base, operator in zip(tokens, tokens[1:], strict=False):
        is_variable = base.kind in (Token.Kind.NAME, Token.Kind.PYTHON) and base.token != "."
        if is_variable and operator.kind is Token.Kind.OPERATOR and operator.token in ("^", "**"):
            return str(base.token)
    return None


@dataclass(frozen=True)
class Formula:
    response: str | None
    intercept: bool
    terms: list[tuple[str, ...]]  # each a product of factors
    offset: str | None
    warnings: tuple[Warning, ...] = ()

    @classmethod
    def parse(cls, text: str, columns: Sequence[str], reserved: Collection[str] = ()) -> "Formula":
        """A dot stands for the `columns` that the response and the options, which use `reserved`, leave."""
        try:
            tokens = list(tokenize(text))
            _refuse_random_effects(tokens)
            plain, hidden = _hide_r_syntax(text, tokens)
            left_side = plain.rpartition("~")[0]
            taken = {*reserved, *syntax.mentioned(*(factor for name, factor in hidden.items() if name in left_side))}
            context = {"__formulaic_variables_available__": [name for name in columns if name and name not in taken]}
            parsed = formulaic.Formula(plain, _parser=_parser(), _context=context)
        except DataError:
            raise
        except Exception as error:
            reason = re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", " ".join(str(error).split()))  # formulaic's colours and marks
            raise DataError(f"The formula {text!r} could not be parsed: {reason}") from None

        left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (None, parsed)
        one_response = left is None or (isinstance(left, SimpleFormula) and len(left) == len(left[0].factors) == 1)
        if not isinstance(right, SimpleFormula) or not one_response:
            raise DataError(
                f"The formula {text!r} must have the form 'y ~ terms', with one response. For successes and failures, "
                "write cbind(successes, failures). For a fit to each response, use glm_many."
            )

        def factors(term: Term) -> tuple[str, ...]:
            return tuple(hidden.get(factor.expr, factor.expr) for factor in term.factors)

        terms = [factors(term) for term in right]
        offsets = [term for term in terms if len(term) == 1 and term[0].startswith("offset(")]
        warnings = []
        if base := _idle_power(tokens):
            advice = f"In a formula, a power of {base} alone is just {base}. For its square, write I({base}^2)."
            warnings.append(UserWarning(advice))
        return cls(
            response=factors(left[0])[0] if left else None,
            intercept=_INTERCEPT in terms,
            terms=[term for term in terms if term != _INTERCEPT and term not in offsets],
            offset=" + ".join(term[0] for term in offsets) or None,
            warnings=tuple(warnings),
        )

    def absorbing(self, term: tuple[str, ...], absorbed: str | None) -> str:
        """A sentence with this formula, where the factors of `term` have joined those that are `absorbed`."""
        others = [":".join(own) for own in self.terms if own != term] + [self.offset] * bool(self.offset)
        keys = ":".join(re.sub(r"^(?:C|factor|as\.factor)\(([\w.]+|`[^`]*`)\)$", r"\1", text) for text in term)
        written = (
            f"{self.response} ~ {' + '.join(map(str, others)) or 1} | {' + '.join(filter(None, [absorbed, keys]))}"
        )
        return f" glm and wls absorb a factor of any size that follows a |, as in {written!r}."


class CodedFactor(NamedTuple):
    text: str
    reduced: bool  # it loses a column, which earlier terms already span


def full_rank(formula: Formula, spanning: Collection[str]) -> list[tuple[str, list[CodedFactor]]]:
    """Each term's name and factors, coded so that no column repeats others. `spanning` factors span the intercept."""
    crossed = max((len(set(term) & set(spanning)) for term in formula.terms if len(term) > 1), default=0)
    if crossed > MOST_CROSSED_FACTORS:
        raise DataError(
            f"One of the formula's terms crosses {crossed} categorical factors, and the most is {MOST_CROSSED_FACTORS}. "
            "Combine them into one column first."
        )
    return _coded_by_formulaic(formula, spanning) if crossed else _coded_without_interactions(formula, spanning)


def _coded_without_interactions(formula: Formula, spanning: Collection[str]) -> list[tuple[str, list[CodedFactor]]]:
    """Every factor loses a level, but for the first when there is no intercept. formulaic takes longer than a fit."""
    whole = None if formula.intercept else next((term[0] for term in formula.terms if term[0] in spanning), None)
    return [
        (":".join(term), [CodedFactor(text, text in spanning and text != whole) for text in term])
        for term in formula.terms
    ]


def _coded_by_formulaic(formula: Formula, spanning: Collection[str]) -> list[tuple[str, list[CodedFactor]]]:
    """Its choice depends only on which factors are categorical, so two made-up rows stand in for the data."""
    texts = list(dict.fromkeys(text for term in formula.terms for text in term))
    keys = {text: f"f{index}" for index, text in enumerate(texts)}
    stand_in = pd.DataFrame(
        {key: pd.Categorical(["a", "b"]) if text in spanning else [0.0, 1.0] for text, key in keys.items()}
    )
    terms = [Term([Factor("1", eval_method="literal")])] if formula.intercept else []
    terms += [Term([Factor(keys[text], eval_method="lookup") for text in term]) for term in formula.terms]
    structure = SimpleFormula(terms, _ordering="none").get_model_matrix(stand_in, output="numpy").model_spec.structure
    return [
        (":".join(term), [CodedFactor(texts[int(scoped.factor.expr[1:])], scoped.reduced) for scoped in part.factors])
        for term, encoded in zip(formula.terms, structure[formula.intercept :], strict=True)
        for part in encoded.scoped_terms
        if part.factors
    ]
