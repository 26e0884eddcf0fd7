"""Plumbing that knows nothing of MCMC: words, labels, tables, options and trees."""
