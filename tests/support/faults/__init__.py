"""The fault campaign: a job in a process of its own, simulated devices in this one, and a fault at a random message."""
