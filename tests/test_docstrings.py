"""Every public name has a full NumPy-style docstring, and a place in the API reference."""

import importlib
import inspect
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from sklearn.base import BaseEstimator

from interface import PACKAGES

# No docstring or summary; unknown or misordered sections; parameters that are missing, unknown,
# misordered, untyped or undescribed; no Returns.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "RT01"}
EXPORTS = {
    f"{package}.{name}": getattr(importlib.import_module(package), name)
    for package in PACKAGES
    for name in importlib.import_module(package).__all__
}
ESTIMATORS = [n for n, x in EXPORTS.items() if inspect.isclass(x) and issubclass(x, BaseEstimator)]


def public_members(cls):
    """The methods and properties that mixfa introduces, as opposed to a library's overrides."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("mixfa")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    for name in sorted(names):
        member = getattr(cls, name)
        function = getattr(member, "fget", member)
        is_override = any(name in vars(base) for base in cls.__mro__ if base not in ours)
        is_ours = inspect.isroutine(function) and function.__module__.startswith("mixfa")
        if is_ours and not is_override:
            yield name


def documented_path(cls, member):
    """An override without a docstring inherits one, so it is that one which must be complete."""
    owners = [base for base in cls.__mro__ if member in vars(base)]
    owner = next((base for base in owners if getattr(base, member).__doc__), owners[0])
    return f"{owner.__module__}.{owner.__qualname__}.{member}"


@pytest.mark.parametrize("name", EXPORTS)
def test_a_public_name_is_fully_documented(name):
    export, problems = EXPORTS[name], []
    members = public_members(export) if inspect.isclass(export) else []
    for path in (name, *(documented_path(export, member) for member in members)):
        problems += [f"{path}: {text}" for code, text in validate(path)["errors"] if code in CHECKS]
    assert problems == []


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_lists_its_attributes_references_and_an_example(name):
    estimator = EXPORTS[name]
    sections = NumpyDocString(inspect.getdoc(estimator))
    assert all(sections[part] for part in ("Attributes", "References", "Examples"))
    for attribute in (member for member in public_members(estimator) if member.endswith("_")):
        assert getattr(estimator, attribute).__doc__, attribute


def test_the_api_reference_lists_every_public_name():
    listed = (Path(__file__).parents[1] / "docs" / "api.md").read_text().split()
    assert [name for name in EXPORTS if name.rpartition(".")[2] not in listed] == []
