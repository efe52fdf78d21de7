"""Formulas. formulaic parses them, and decides which factors lose a level."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import formulaic
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term

from ..errors import DataError


@dataclass(frozen=True)
class Formula:
    response: str | None
    intercept: bool
    terms: list[tuple[str, ...]]  # each a product of factors
    offset: str | None

    @classmethod
    def parse(cls, text: str, columns: Sequence[str], reserved: Collection[str] = ()) -> "Formula":
        """A dot stands for the `columns` that the response and the options, which use `reserved`, leave."""
        available = [name for name in columns if name and name not in reserved]
        try:
            parsed = formulaic.Formula(text, _context={"__formulaic_variables_available__": available})
        except Exception as error:
            reason = re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", " ".join(str(error).split()))
            raise DataError(f"The formula {text!r} could not be parsed: {reason}") from None
        left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (None, parsed)
        if not isinstance(right, SimpleFormula) or (left is not None and (len(left) != 1 or len(left[0].factors) != 1)):
            raise DataError(
                f"The formula {text!r} must have the form 'y ~ terms', with one response. For successes out of "
                "trials, give the proportion, with the trials as weights."
            )
        terms = [tuple(factor.expr for factor in term.factors) for term in right]
        offsets = [term[0] for term in terms if len(term) == 1 and term[0].startswith("offset(")]
        own = [term for term in terms if term != ("1",) and not (len(term) == 1 and term[0] in offsets)]
        return cls(left and left[0].factors[0].expr, ("1",) in terms, own, " + ".join(offsets) or None)


def mentioned(*texts: str) -> list[str]:
    """Words that may be column names, by which a text file's header can be recognized."""
    words = re.findall(r"`([^`]*)`|\"([^\"]*)\"|'([^']*)'|([^\W\d][\w.]*)", " ".join(texts))
    return ["".join(groups) for groups in words] + list(texts[1:])


def full_rank(formula: Formula, spanning: Collection[str]) -> list[tuple[str, list[tuple[str, bool]]]]:
    """Each term's name and its factors, marked true if they lose a column. `spanning` factors span the intercept."""
    if all(len(term) == 1 or not set(term) & set(spanning) for term in formula.terms):
        # Without interactions of factors the rule is simple, and formulaic's takes longer than a small fit.
        first = None if formula.intercept else next((term[0] for term in formula.terms if term[0] in spanning), None)
        return [
            (":".join(term), [(text, text in spanning and text != first) for text in term]) for term in formula.terms
        ]
    keys = {
        text: f"f{index}" for index, text in enumerate(dict.fromkeys(text for term in formula.terms for text in term))
    }
    texts = {key: text for text, key in keys.items()}
    stand_in = pd.DataFrame(
        {key: pd.Categorical(["a", "b"]) if text in spanning else [0.0, 1.0] for text, key in keys.items()}
    )
    terms = [Term([Factor("1", eval_method="literal")])] * formula.intercept
    terms += [Term([Factor(keys[text], eval_method="lookup") for text in term]) for term in formula.terms]
    structure = SimpleFormula(terms, _ordering="none").get_model_matrix(stand_in, output="numpy").model_spec.structure
    return [
        (":".join(term), [(texts[scoped.factor.expr], scoped.reduced) for scoped in part.factors])
        for term, encoded in zip(formula.terms, structure[formula.intercept :], strict=True)
        for part in encoded.scoped_terms
        if part.factors
    ]
