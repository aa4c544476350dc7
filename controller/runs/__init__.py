"""Recording a job in a run folder, and resuming it."""
