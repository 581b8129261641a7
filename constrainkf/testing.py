"""Conformance checks, for the tests of a plugin that offers a method or an adapter."""

from ._conformance.adapters import check_adapter
from ._conformance.methods import check_method

__all__ = ["check_adapter", "check_method"]
