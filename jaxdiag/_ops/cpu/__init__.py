"""Tricks that make XLA's CPU back end fast. Accelerators get the plain forms.

- Sorting is the largest cost, and XLA has a radix sort only for a lone integer array, with a pass
  for each byte. So a guess at each draw's place shares 32 bits with its position. The exact sort
  that follows finds the draws nearly in order, so a poor guess costs only time. Outside 700 to
  65,536 pooled draws, and on JAX 0.10, 32-bit draws are sorted as 64-bit words of key and position.
- Distances from the median fall and then rise along the sorted draws, so the fold needs just a
  bitonic merge.
- Runs of ties are found by counting zero bits, and normal scores are read from a table.
- Tail indicators are packed into bits, and their lagged products are population counts.
- Most ESS need only the first lags, which a transform of half the length gives.
- Variables go in blocks that stay in cache. Outside `jit`, each core gets its own variables.

Sorting networks are no faster, and matrix products for the first lags save too little to pay for
compiling a fall-back.
"""
