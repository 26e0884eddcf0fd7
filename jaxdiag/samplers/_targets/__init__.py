"""What is sampled: a log density or a NumPyro model, its data, and its precision."""
