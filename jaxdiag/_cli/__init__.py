"""The `jaxdiag` command."""
