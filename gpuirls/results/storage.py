"""Saving and loading fits. The keys written here are the format: never rename one without a migration."""

import os
from typing import Any

import numpy as np

from gpuirls import archive
from gpuirls.design.dependence import Dependence
from gpuirls.design.layout import Layout
from gpuirls.design.observations import Observations
from gpuirls.engine.engine import Stage
from gpuirls.results.fit import Fit, Inner

_FIT = (
    "params", "nobs", "df_resid", "converged", "n_iter", "scale", "llf", "aic", "bic", "deviance", "null_deviance",
    "objective", "theta", "corr_param", "details", "model", "settings", "formula", "n_dropped", "device", "topology",
)  # fmt: skip
_INNER = ("shift", "inverse", "cov", "gain", "known", "student", "family", "vectors", "factored")
_DESIGN = ("intercept", "vectors", "meanings", "columns", "text_columns", "states", "na_values", "numpy_arithmetic")
_CODING = ("text", "names", "levels", "base", "contrasts")


def _values(item: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: item[key] if isinstance(item, dict) else getattr(item, key) for key in keys}


def _design_document(design: Any) -> dict[str, Any]:
    from gpuirls.design.expressions import is_constant

    products = [{"term": p.term, "codings": [_values(c, _CODING) for c in p.codings]} for p in design.products]
    constants = {name: value for name, value in design.variables.items() if is_constant(value)}
    unsaved = sorted(design.variables.keys() - constants.keys())
    return _values(design, _DESIGN) | {"products": products, "constants": constants, "unsaved": unsaved}


def _design(document: dict[str, Any]) -> Any:
    from gpuirls.design.coding import Coding, Design, Product

    products = [Product(p["term"], [Coding(**_values(c, _CODING)) for c in p["codings"]]) for p in document["products"]]
    for coding in (coding for product in products for coding in product.codings if coding.indicator):
        # The kernels index memory by these.
        if len(coding.names) != len(coding.index) - (coding.base is not None):
            raise ValueError(f"the levels of {coding.text} do not match its columns")
    variables = document["constants"] | dict.fromkeys(document["unsaved"], NotImplemented)
    return Design(**_values(document, _DESIGN), products=products, variables=variables, trusted=False)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    inner, layout = fit._inner, fit._inner.layout
    matrix = layout and {
        "names": layout.names[layout.intercept :],
        "intercept": layout.intercept,
        "sparse": not layout.columns,
    }
    content = {
        "fit": _values(fit, _FIT) | {"names": fit.names, "history": fit.history},
        "inference": _values(inner, _INNER)
        | {
            "observations": inner.observations and inner.observations._asdict(),
            "dependence": inner.dependence and inner.dependence.mix,
        },
        "design": inner.design and _design_document(inner.design),
        "matrix": None if inner.design else matrix,
    }
    archive.write(path, "fit", content)


def load(path: str | os.PathLike[str]) -> Fit:
    """Reads a fit that `Fit.save` wrote. No code in the file is ever run."""
    with archive.reading(path, "fit") as content:
        own, matrix = content["fit"], content["matrix"]
        if content["version"] < 3:
            content["inference"] |= {"observations": None, "dependence": None}
            if content["design"]:
                content["design"] |= {"na_values": (), "numpy_arithmetic": True}
        design = content["design"] and _design(content["design"])
        layout = (
            design.layout
            if design
            else matrix and Layout.plain(tuple(matrix["names"]), bool(matrix["intercept"]), matrix["sparse"])
        )
        content["inference"].setdefault("factored", None)  # format 1 has only the products
        seen, mix = content["inference"]["observations"], content["inference"]["dependence"]
        inner = Inner(
            layout,
            **_values(content["inference"], _INNER),
            design=design,
            observations=seen and Observations(**seen),
            dependence=None if mix is None else Dependence(mix),
        )
        size = len(own["names"])
        vectors = own["params"], inner.shift
        if any(vector.shape != (size,) or vector.dtype != np.float64 for vector in vectors):
            raise ValueError("its coefficients do not match their names")
        if layout and own["model"] != "rcm" and "classes" not in own["details"] and len(layout.names) != size:
            raise ValueError("its coefficients do not match its columns")
        history = tuple(Stage(*stage) for stage in own["history"])
        return Fit(**_values(own, _FIT), names=tuple(own["names"]), history=history, _inner=inner)
