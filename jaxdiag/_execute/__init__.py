"""Where and how a statistic is computed."""
