"""Plan, sound and validate schedules."""
