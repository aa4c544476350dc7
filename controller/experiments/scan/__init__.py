"""`scan`: any patterns at any setpoints."""
