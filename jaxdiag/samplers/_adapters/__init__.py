"""The kernels and warm-ups of BlackJAX and NumPyro, as the loop takes them."""
