"""`help()` teaches: each public name states its parameters and its result, and has an example that runs."""

import doctest
import functools
import inspect
import pydoc
import re
import warnings
from typing import Unpack

import pytest

import gpuirls
import gpuirls.sklearn
from gpuirls.option_docs import with_common_options
from gpuirls.options import COMMON_NAMES, Common

# A model may leave out the options that it refuses. None refuses these.
ALWAYS_SHOWN = {"device", "comm", "reduce", "timeout", "progress", "memory_limit"}


def is_ours(item):
    return getattr(item, "__module__", "").partition(".")[0] == "gpuirls"


def public_names():
    """Functions, classes, and the methods that gpuirls gives those classes, by name."""
    found = {}
    for module in (gpuirls, gpuirls.sklearn):
        for name in module.__all__:
            found[name] = item = getattr(module, name)
            for member, method in inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else ():
                if not member.startswith("_") and is_ours(method) and not isinstance(method, functools.cached_property):
                    found[f"{name}.{member}"] = method
    return found


PUBLIC = public_names()
MODELS = [
    name for name in gpuirls.__all__ if inspect.isfunction(PUBLIC[name]) and "options" in PUBLIC[name].__annotations__
]


def sections(item):
    """The text under each heading of a NumPy-style docstring. The summary's heading is empty."""
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    return {"": summary} | dict(zip(rest[::2], rest[1::2], strict=True))


def described(item):
    """The names that have an entry, with an indented description. One entry may serve several, as in `X, y : array`."""
    text = "\n".join(sections(item).get(heading, "") for heading in ("Parameters", "Other Parameters", "Attributes"))
    entries = re.findall(r"^([*\w][*\w, ]*?)(?: : .*)?\n {4}\S", text, flags=re.MULTILINE)
    return {name.lstrip("*") for names in entries for name in names.split(", ")}


def parameters(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return set()
    return {name for name in inspect.signature(item).parameters if name != "self" and not name.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_states_every_parameter_and_the_result(name):
    item = PUBLIC[name]
    assert sections(item)[""].strip(), "There is no summary."
    assert not parameters(item) - described(item)
    if not inspect.isclass(item) and inspect.signature(item).return_annotation not in (None, "None"):
        assert sections(item).get("Returns", "").strip(), "There is no Returns section."


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(sections(PUBLIC[name]).get("Examples", ""), {}, name, None, None)
    assert example.examples, "There is no example."
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with warnings.catch_warnings():  # an example may change the filters
        assert not runner.run(example, out=report.append).failed, "".join(report)


def test_the_models_are_found():
    assert {"glm", "leverage_scores", "mle", "rcm", "wls"} <= set(MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_a_models_help_and_signature_show_the_common_options(name):
    model = getattr(gpuirls, name)
    signature = inspect.signature(model)
    assert signature.parameters.keys() >= ALWAYS_SHOWN
    text = pydoc.plain(pydoc.render_doc(model))
    for option in signature.parameters.keys() & set(COMMON_NAMES):
        assert option in described(model) and re.search(rf"\b{option}\b[\w, ]* : ", text)
    # Editors that read the source go by the annotation.
    assert model.__annotations__["options"] in (Unpack[Common], "Unpack[Common]")


def test_the_decorator_adds_only_what_a_model_takes_and_has_not_described():
    @with_common_options(without=["offset"], defaults={"intercept": False})
    def model(X, start, **options):
        """A model.

        Parameters
        ----------
        X, start : array_like
            Its own.
        weights : array_like
            With a meaning of its own.

        Returns
        -------
        dict
            The options.
        """
        return options

    assert parameters(model) == described(model) == {"X", *COMMON_NAMES} - {"offset"}
    assert list(sections(model)) == ["", "Parameters", "Other Parameters", "Returns"]
    assert len(re.findall(r"^weights : ", model.__doc__, flags=re.MULTILINE)) == 1
    assert inspect.signature(model).parameters["intercept"].default is False
    assert "intercept : bool, default False" in model.__doc__
    assert model(1, 2, tol=3) == {"tol": 3}


def test_the_decorator_refuses_a_misspelt_option():
    with pytest.raises(ValueError, match="ofset"):
        with_common_options(without=["ofset"])
