"""The text of one factor or option, parsed as Python with R's `^` and `as.factor`, and with names in backticks."""

import ast
import re

# `a ^ b` is parsed as `a ** CARET ** b`, which gives it a power's precedence and keeps it apart from a true `**`.
CARET = "_gpuirls_caret"
AS_FACTOR = "_gpuirls_as_factor"

# Quoted text comes first in the pattern, so nothing inside it is replaced.
_FOREIGN_SYNTAX = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|\^|(?<![\w.])as\.factor(?=\s*\()""")


def parse(text: str, caret_is_power: bool = True) -> ast.expr | None:
    """The syntax tree, or None if the text is no expression."""

    def translated(match: re.Match[str]) -> str:
        found = match[0]
        if found.startswith("`"):
            return f"Q({found[1:-1]!r})"
        if found == "^" and caret_is_power:
            return f" ** {CARET} ** "
        return AS_FACTOR if found == "as.factor" else found

    try:
        return ast.parse(_FOREIGN_SYNTAX.sub(translated, text.strip()), mode="eval").body
    except (SyntaxError, ValueError):
        return None


def source_of(tree: ast.AST) -> str:
    """Text that `parse` turns into this tree."""
    return ast.unparse(tree).replace(f"** {CARET} **", "^").replace(AS_FACTOR, "as.factor")


def caret_operands(node: ast.BinOp) -> tuple[ast.expr, ast.expr] | None:
    """The base and the exponent, if this node was written with `^`."""
    inner = node.right
    if isinstance(inner, ast.BinOp) and isinstance(inner.left, ast.Name) and inner.left.id == CARET:
        return node.left, inner.right
    return None


def tidied(text: str) -> str:
    """With Python's spacing, as in other factors' names, unless that drops brackets that `^` needs as a power."""
    as_python, as_power = parse(text, caret_is_power=False), parse(text)
    if as_python is None or as_power is None or "`" in text:
        return text
    spaced = source_of(as_python)
    reread = parse(spaced)
    return spaced if reread is not None and ast.dump(reread) == ast.dump(as_power) else text


def mentioned(*texts: str) -> list[str]:
    """Words that may be column names, by which a text file's header can be recognized."""
    words = re.findall(r"`([^`]*)`|\"([^\"]*)\"|'([^']*)'|([^\W\d][\w.]*)", " ".join(texts))
    return ["".join(groups) for groups in words]
