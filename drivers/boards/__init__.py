"""Drivers for the boards that switch a surface."""
