"""Runs and monitor states as one `.npz` file without pickles. docs/long-runs.md has the format."""
