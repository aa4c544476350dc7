"""The fault campaign: a job in a process of its own, twins in this one, and one fault at a random message."""
