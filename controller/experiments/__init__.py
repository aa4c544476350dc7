"""Procedures that tie the maths, the files and a bench together."""
