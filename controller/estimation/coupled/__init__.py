"""Fit a link on a surface whose elements couple to each other."""
