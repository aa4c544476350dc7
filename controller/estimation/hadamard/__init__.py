"""Sound a large surface with structured patterns, whose matrix is applied by FFT and never stored."""
