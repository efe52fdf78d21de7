"""The race's peers in other processes. Each gets X by columns, as it likes it best, and that copy is not timed."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from gpuirls_bench.contest import Outsider
from gpuirls_bench.outside import rscript_with

_PROGRAMS = Path(__file__).with_name("programs")
_GEEPACK_ACCURACY = _BFGS_ACCURACY = 1e-4
_OPTIM_TOLERANCES = (1e-10, 1e-13)  # of the loss
_STATSMODELS_TOLERANCES = (1e-5, 1e-7)  # of the score
_DESCENT_TOLERANCES = (1e-7, 1e-8, 1e-9, 3e-10, 1e-10, 3e-11, 1e-11, 1e-12)  # each digit takes many cycles


def _in_r(package: str, model: str, family: str, tolerances: Sequence[float]) -> list[Outsider]:
    """None if it is not installed."""
    rscript = rscript_with(package)
    name = f"R {model}" if package in ("stats", model) else f"R {package} {model}"

    def command(folder: str, tol: float) -> list[str]:
        return [str(rscript), str(_PROGRAMS / "race.R"), folder, model, family, str(tol), package]

    return [Outsider(name, command, tuple(tolerances))] if rscript else []


def _in_statsmodels(model: str, family: str) -> list[Outsider]:
    """None if it is not installed."""

    def command(folder: str, tol: float) -> list[str]:
        return [sys.executable, str(_PROGRAMS / "statsmodels_by_bfgs.py"), folder, model, family, str(tol)]

    return [Outsider(f"statsmodels {model}", command, _STATSMODELS_TOLERANCES)] if find_spec("statsmodels") else []


def glm(family: str) -> list[Outsider]:
    """Base R has no Tweedie family."""
    return [] if family == "tweedie" else _in_r("stats", "glm", family, (1e-8, 1e-12, 1e-14))


def bisquare() -> list[Outsider]:
    return _in_r("MASS", "rlm", "", (1e-8, 1e-10))


def median() -> list[Outsider]:
    return [peer for method in ("pfn", "fn") for peer in _in_r("quantreg", method, "", (1e-6, 1e-9))]


def weibull() -> list[Outsider]:
    return _in_r("survival", "survreg", "", (1e-9, 1e-12))


def exchangeable() -> list[Outsider]:
    """geepack's correlation has no correction for the degrees of freedom, which moves its answer a little."""
    return [peer._replace(accuracy=_GEEPACK_ACCURACY) for peer in _in_r("geepack", "geese", "binomial", (1e-4, 1e-8))]


def ordinal() -> list[Outsider]:
    by_bfgs = _by_bfgs([*_in_r("MASS", "polr", "", _OPTIM_TOLERANCES), *_in_statsmodels("OrderedModel", "")])
    return [*_in_r("ordinal", "clm", "", (1e-3, 1e-6)), *by_bfgs]


def zero_inflated(family: str) -> list[Outsider]:
    return _by_bfgs([*_in_statsmodels("ZeroInflated", family), *_in_r("pscl", "zeroinfl", family, _OPTIM_TOLERANCES)])


def _by_bfgs(peers: list[Outsider]) -> list[Outsider]:
    """BFGS stops on the loss's rounding, long before the usual accuracy."""
    return [peer._replace(accuracy=_BFGS_ACCURACY) for peer in peers]


def paths(adelie_python: str | None) -> list[Outsider]:
    def command(folder: str, tol: float) -> list[str]:
        return [str(adelie_python), "-I", str(_PROGRAMS / "adelie_path.py"), folder, "adelie", "binomial", str(tol)]

    adelie = [Outsider("adelie", command, _DESCENT_TOLERANCES)] if adelie_python else []
    return [*adelie, *_in_r("glmnet", "glmnet", "binomial", _DESCENT_TOLERANCES)]
