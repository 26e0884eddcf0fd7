"""One reader for each format, and `detect`, which chooses among them."""
