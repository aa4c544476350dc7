"""The lab file, and the surface, devices and problem that it describes."""
