"""The estimates and diagnostics that belong in every report."""

from jaxdiag._summary.compute import summary
from jaxdiag._summary.result import Summary

__all__ = ["Summary", "summary"]
