"""Following links that change, from power readings, within a share of the time."""
