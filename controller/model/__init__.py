"""What a network, a surface and a plan are. Arrays only, no I/O."""
