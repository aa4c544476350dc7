"""The slots' durations and the sensors' powers, once the patterns are chosen: Theorems 4 and 5, and beyond."""
