"""Hold any device to the NumPy route's values, and time it. It needs no extra."""
