"""Sampling until convergence: one state and its functions in `loop.py`, run by `drivers.py`."""
