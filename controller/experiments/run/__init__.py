"""`run`: validating a plan by measurement."""
