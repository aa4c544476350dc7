"""The hardware: opening it, the order of RF, retries, and making it safe. It knows no run folder."""
