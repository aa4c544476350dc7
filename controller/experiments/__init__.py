"""The procedures at the bench, one for each command that measures."""
