"""Adapters, which drive one class of filter each."""
