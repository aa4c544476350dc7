"""Drivers for sources and meters."""
