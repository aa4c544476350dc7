"""Wireless energy transfer: the harvest slot, the WET slots' patterns and beams, and the energy that they give."""
