"""What a finished plan achieves, and whether it is feasible. It shares no code with the solvers, on purpose."""
