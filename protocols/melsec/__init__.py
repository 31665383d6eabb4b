"""Mitsubishi MELSEC: the MC protocol, also called SLMP, in binary 3E and 4E frames."""
