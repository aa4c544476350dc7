"""From readings to channels, state tables and verdicts. Arrays only, no I/O."""
