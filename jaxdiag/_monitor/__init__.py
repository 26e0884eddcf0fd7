"""Diagnostics of draws that are never stored."""

from jaxdiag._monitor.monitor import Monitor

__all__ = ["Monitor"]
