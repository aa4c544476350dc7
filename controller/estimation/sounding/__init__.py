"""What to measure next on a link. `adviser.advise` is the way in."""
