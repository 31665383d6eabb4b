"""`fieldbridge demo`: simulated machines, with or without a bridge between them."""
