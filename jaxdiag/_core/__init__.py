"""Mathematics that diagnostics share."""
