"""The bench as a script or a notebook holds it: `open_bench`."""
