"""A scan's report, from its `results.csv` alone."""
