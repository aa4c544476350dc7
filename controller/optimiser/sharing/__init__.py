"""WIT slots that several sensors share, at an access point with several antennas."""
