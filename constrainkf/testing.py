"""A conformance check, for the tests of a plugin that offers a method."""

from ._conformance import check_method

__all__ = ["check_method"]
