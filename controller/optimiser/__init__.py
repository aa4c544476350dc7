"""From channels to a checked plan. Arrays only, no I/O."""
