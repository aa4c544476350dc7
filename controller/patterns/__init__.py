"""Searches for the pattern that gives some links the highest score. It knows nothing of sensors or of time."""
