"""Sounding at the bench: of every link with `sound`, and of one with `focus`."""
