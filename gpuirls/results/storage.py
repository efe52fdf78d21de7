"""Saving and loading fits. The keys written here are the format: never rename one without a migration.

A saved fit has five sections. `fit` holds the public attributes and `inference` the hidden ones. The columns are in
`design` if the fit was made from a formula, and in `matrix` if it was not. `effects` holds any absorbed ones.
"""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from gpuirls import archive
from gpuirls.design.dependence import Dependence
from gpuirls.design.key_terms import KeyTerm
from gpuirls.design.layout import Layout
from gpuirls.design.observations import Observations
from gpuirls.design.second_predictor import PredictorColumns
from gpuirls.engine.engine import Stage
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.results.values import FitValues, Inner, RowFamily

if TYPE_CHECKING:
    import pandas as pd

    from gpuirls.design.formulas.coding import Design, Product
    from gpuirls.results.effects import Effects

Document: TypeAlias = dict[str, Any]  # JSON, whose values may also be arrays
FitType = TypeVar("FitType", bound=FitValues)

# The attributes that are saved as they stand, under their own names.
_FIT_KEYS = (
    "params",
    "nobs",
    "df_resid",
    "converged",
    "n_iter",
    "scale",
    "llf",
    "aic",
    "bic",
    "deviance",
    "null_deviance",
    "objective",
    "theta",
    "corr_param",
    "details",
    "model",
    "settings",
    "formula",
    "n_dropped",
    "device",
    "topology",
)
_DESIGN_KEYS = (
    "intercept",
    "vectors",
    "meanings",
    "columns",
    "text_columns",
    "states",
    "na_values",
    "numpy_arithmetic",
    "value_labels",
    "keeps_zones",
)
_CODING_KEYS = ("text", "names", "levels", "base", "contrasts")


def write(fit: FitValues, path: str | os.PathLike[str]) -> None:
    inner = fit._inner
    content = {
        "fit": _attributes(fit, _FIT_KEYS) | {"names": fit.names, "history": fit.history},
        "inference": _inference_document(inner),
        "design": _design_document(inner.design) if inner.design else None,
        "matrix": _matrix_document(inner.layout) if inner.layout and not inner.design else None,
        "effects": _effects_document(inner.effects) if inner.effects else None,
    }
    archive.write(path, "fit", content)


def _attributes(item: object, keys: Iterable[str]) -> Document:
    return {key: getattr(item, key) for key in keys}


def _inference_document(inner: Inner) -> Document:
    return {
        "covariance": _covariance_document(inner.covariance, inner.inverse_gram) if inner.covariance else None,
        "inverse_gram": inner.inverse_gram._asdict() if inner.inverse_gram else None,
        "student": inner.student,
        "cluster_df": inner.cluster_df,
        "family": inner.family,
        "vectors": inner.vectors,
        "observations": inner.observations._asdict() if inner.observations else None,
        "dependence": inner.dependence.mix if inner.dependence else None,
        "predictor_columns": inner.predictor_columns,
    }


def _covariance_document(covariance: Covariance, inverse_gram: Symmetric | None) -> Document:
    """`centred` is None where it is the inverse Gram, which would otherwise be most of the file twice."""
    centred = None if covariance.centred is inverse_gram else covariance.centred._asdict()
    return {"centred": centred, "gain": covariance.gain, "shift": covariance.shift, "known": covariance.known}


def _design_document(design: "Design") -> Document:
    from gpuirls.design.formulas.expressions import is_constant  # it loads pandas, which a fit from arrays never needs

    products = [
        {"term": product.term, "codings": [_attributes(coding, _CODING_KEYS) for coding in product.codings]}
        for product in design.products
    ]
    constants = {name: value for name, value in design.variables.items() if is_constant(value)}
    unsaved = sorted(design.variables.keys() - constants.keys())
    return _attributes(design, _DESIGN_KEYS) | {"products": products, "constants": constants, "unsaved": unsaved}


def _matrix_document(layout: Layout) -> Document:
    names = layout.names[1:] if layout.intercept else layout.names
    return {"names": names, "intercept": layout.intercept, "sparse": not layout.columns}


def _effects_document(effects: "Effects") -> Document:
    from gpuirls.design.levels import plain_levels  # it loads pandas, which a fit from arrays never needs

    def plain(labels: "pd.Index") -> np.ndarray | list:
        is_array = isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O"
        return labels.to_numpy() if is_array else plain_levels(labels.tolist())

    return {
        "factors": [_attributes(factor, ("term", "effects", "cells", "sets")) for factor in effects.factors],
        "labels": {key: plain(labels) for key, labels in effects.labels.items()},
        **_attributes(effects, ("largest", "directions", "is_rank_exact")),
    }


def read(path: str | os.PathLike[str], fit_type: type[FitType]) -> FitType:
    with archive.reading(path, "fit") as content:
        if content["version"] < 2:
            _migrate_format_1_to_2(content)
        if content["version"] < 3:
            _migrate_format_2_to_3(content)
        if content["version"] < 4:
            _migrate_format_3_to_4(content)
        if content["version"] < 5:
            _migrate_format_4_to_5(content)
        if content["version"] < 6:
            _migrate_format_5_to_6(content)
        public = content["fit"]
        fit = fit_type(
            **_entries(public, _FIT_KEYS),
            names=tuple(public["names"]),
            history=tuple(Stage(*stage) for stage in public["history"]),
            _inner=_read_inner(content),
        )
        _check_sizes(fit)
        return fit


def _entries(document: Document, keys: Iterable[str]) -> Document:
    return {key: document[key] for key in keys}


def _read_inner(content: Document) -> Inner:
    inference, matrix = content["inference"], content["matrix"]
    design = layout = None
    if content["design"]:
        design = _read_design(content["design"])
        layout = design.layout
    elif matrix:
        layout = Layout.plain(tuple(matrix["names"]), bool(matrix["intercept"]), matrix["sparse"])
    inverse_gram = Symmetric(**inference["inverse_gram"]) if inference["inverse_gram"] else None
    return Inner(
        layout=layout,
        covariance=_read_covariance(inference["covariance"], inverse_gram) if inference["covariance"] else None,
        inverse_gram=inverse_gram,
        student=inference["student"],
        family=RowFamily(*inference["family"]) if inference["family"] else None,
        design=design,
        cluster_df=inference["cluster_df"],
        effects=_read_effects(content["effects"]) if content["effects"] else None,
        vectors=inference["vectors"],
        observations=Observations(**inference["observations"]) if inference["observations"] else None,
        dependence=None if inference["dependence"] is None else Dependence(inference["dependence"]),
        predictor_columns=inference["predictor_columns"] and PredictorColumns(*inference["predictor_columns"]),
    )


def _read_effects(document: Document) -> "Effects":
    import pandas as pd  # slow to import, and other fits from arrays have no need of it or of the rest

    from gpuirls.results.effects import AbsorbedFactor, ConnectedSets, Direction, Effects

    def factor(own: Document) -> AbsorbedFactor:
        name, columns = own["term"]
        return AbsorbedFactor(
            KeyTerm(name, tuple(columns)), own["effects"], own["cells"], own["sets"] and ConnectedSets(*own["sets"])
        )

    return Effects(
        factors=[factor(own) for own in document["factors"]],
        labels={key: pd.Index(labels) for key, labels in document["labels"].items()},
        directions=[Direction(*direction) for direction in document["directions"]],
        **_entries(document, ("largest", "is_rank_exact")),
    )


def _read_covariance(document: Document, inverse_gram: Symmetric | None) -> Covariance:
    centred = Symmetric(**document["centred"]) if document["centred"] else inverse_gram
    if centred is None:
        raise ValueError("its covariance is missing")
    return Covariance(centred, document["gain"], document["shift"], document["known"])


def _read_design(document: Document) -> "Design":
    from gpuirls.design.formulas.coding import Design  # it loads pandas, which a fit from arrays never needs

    products = [_read_product(product) for product in document["products"]]
    variables = document["constants"] | dict.fromkeys(document["unsaved"], NotImplemented)
    return Design(**_entries(document, _DESIGN_KEYS), products=products, variables=variables, trusted=False)


def _read_product(document: Document) -> "Product":
    from gpuirls.design.formulas.coding import Coding, Product  # it loads pandas, which a fit from arrays never needs

    codings = [Coding(**_entries(coding, _CODING_KEYS)) for coding in document["codings"]]
    for coding in codings:
        # The kernels index memory by an indicator's levels.
        if coding.indicator and len(coding.names) != len(coding.index) - (coding.base is not None):
            raise ValueError(f"the levels of {coding.text} do not match its columns")
    return Product(document["term"], codings)


def _check_sizes(fit: FitValues) -> None:
    """The kernels trust these vectors' lengths and types."""

    def is_vector(array: np.ndarray, *lengths: int) -> bool:
        return array.ndim == 1 and len(array) in lengths and array.dtype == np.float64

    size, layout, covariance = len(fit.names), fit._inner.layout, fit._inner.covariance
    effects = fit._inner.effects
    columns = len(layout.names) - bool(effects) if layout else size
    if effects and not all(is_vector(direction.params, size + 1) for direction in effects.directions):
        raise ValueError("its separation does not match its columns")
    # Before format 3, a multinomial's covariance was un-centred, with a shift of zero for every coefficient.
    if not is_vector(fit.params, size) or (covariance and not is_vector(covariance.shift, columns, size)):
        raise ValueError("its coefficients do not match their names")
    if by_predictor := fit._inner.predictor_columns:
        places = np.concatenate(by_predictor)
        columns = len(places) if np.isin(places, np.arange(columns)).all() else 0
    elif fit._is_ordinal:  # the thresholds stand in for the intercept
        columns += len(fit.details["classes"]) - 2
    if columns != size and fit.model != "rcm" and not fit._is_multinomial:
        raise ValueError("its coefficients do not match its columns")


def _migrate_format_1_to_2(content: Document) -> None:
    """Format 1 held an ill-conditioned fit's matrices whole, like any other's."""
    content["inference"].setdefault("factored", None)


def _migrate_format_2_to_3(content: Document) -> None:
    """Format 2 knew nothing of the observations or of dependent columns, and its formulas had NumPy's arithmetic."""
    inference = content["inference"]
    inference |= _matrices_of_format_2(inference)
    inference |= {"observations": None, "dependence": None}
    if content["design"]:
        content["design"] |= {"na_values": (), "numpy_arithmetic": True}


def _migrate_format_3_to_4(content: Document) -> None:
    """Format 3 had no absorbed effects, no `small_sample`, and no `diagonal` in its matrices."""
    content["effects"] = content["inference"]["cluster_df"] = None


def _migrate_format_4_to_5(content: Document) -> None:
    """Format 4 had no zero-inflated fits, whose two predictors each have some of the columns."""
    content["inference"]["predictor_columns"] = None


def _migrate_format_5_to_6(content: Document) -> None:
    """Format 5 kept no value labels, and its expressions saw Arrow's times of a zone in UTC."""
    if content["design"]:
        content["design"] |= {"value_labels": (), "keeps_zones": False}


def _matrices_of_format_2(inference: Document) -> Document:
    """The covariance was `gain` times `cov` or, without that, times `inverse`.

    An ill-conditioned fit also had both matrices in the list `factored`, whose meat included the gain.
    """
    if inference["gain"] is None:
        return {"covariance": None, "inverse_gram": None}
    inverse_gram: Document
    centred: Document | None
    if inference["factored"]:
        inverse_root, root, meat = inference["factored"]
        inverse_gram = {"root": inverse_root}
        centred, gain = {"root": root, "meat": meat}, 1.0
    else:
        inverse_gram = {"meat": inference["inverse"]}
        centred = None if inference["cov"] is None else {"meat": inference["cov"]}
        gain = inference["gain"]
    return {
        "covariance": {"centred": centred, "gain": gain, "shift": inference["shift"], "known": inference["known"]},
        "inverse_gram": None if inference["inverse"] is None else inverse_gram,
    }
