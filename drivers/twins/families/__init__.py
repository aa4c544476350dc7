"""Twins of the instrument families. None shares a command table with the drivers."""
