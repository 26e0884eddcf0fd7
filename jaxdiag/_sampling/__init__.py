"""Sampling until convergence, in one compiled loop."""
