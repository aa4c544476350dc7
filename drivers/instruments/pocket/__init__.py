"""Pocket instruments on a USB serial port: the tinySA, the NanoVNA and the LiteVNA."""
