"""The irsctl command."""
