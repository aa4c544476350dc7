"""Desk work: the commands that open no device."""
