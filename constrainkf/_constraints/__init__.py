"""Constraints as users state them, and as the rows that the mathematics works on."""
