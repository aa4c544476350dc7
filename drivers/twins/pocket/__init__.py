"""Twins of the tinySA, the NanoVNA and the LiteVNA."""
