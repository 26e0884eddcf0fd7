"""BlackJAX's NUTS with a warm-up that stops itself: `sample` and `warm_up`."""
