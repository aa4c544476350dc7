"""Software-defined radios as meters and sources."""
