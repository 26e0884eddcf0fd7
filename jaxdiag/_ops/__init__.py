"""The primitives that formulas are written in."""
