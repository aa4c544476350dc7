"""Two or more run folders, side by side in one report."""
