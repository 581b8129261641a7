"""The site's reference is made from the docstrings, so they must describe every parameter."""

import inspect
import re

import pytest

import constrainkf as ck
import constrainkf.testing

# Only the library makes these, so their fields are described as attributes.
RECEIVED = {"ConstraintReport", "FilterCall", "ManyResult", "Measurement", "Step", "Summary"}


def callables():
    for module in (ck, constrainkf.testing):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                yield name, thing
            elif inspect.isclass(thing) and not issubclass(thing, BaseException):
                yield name, thing
                for member, function in inspect.getmembers(thing, inspect.isfunction):
                    if not member.startswith("_"):
                        yield f"{name}.{member}", function


def described(thing, section):
    """The names that have a description in this section of a docstring in NumPy's style."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(thing), re.M | re.S)
    entries = re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?\n    \S", found[1] if found else "", re.M)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize(("name", "thing"), list(callables()))
def test_every_parameter_is_described(name, thing):
    parameters = set(inspect.signature(thing).parameters) - {"self"}
    if name in RECEIVED:
        fields = {p for p in parameters if p in getattr(thing, "__annotations__", ())}
        assert {f for f in fields if not f.startswith("_")} <= described(thing, "Attributes")
    else:
        assert described(thing, "Parameters") == parameters
