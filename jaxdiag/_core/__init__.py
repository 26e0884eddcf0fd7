"""Layout of draws, masks, ranks, autocovariance and special functions."""
