"""One module per statistic."""
