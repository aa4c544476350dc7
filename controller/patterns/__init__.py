"""Searches for the pattern that gives some links the highest score. It knows nothing of sensors or of time.

    links = links_through(surface, channels, ["wet/1", "wet/2"])      # build.py
    score = GainScore(lambda gains: gains * [1, -100], links.peak_gains)  # score.py: serve one, and null the other
    pattern = links.local_optima(score, links.solo_patterns, count=2)[0]
    codes = surface.group_map.element_codes(links.state_set.codes(pattern))

A new objective is a subclass of `Score`, and a link that is not linear in the states needs a subclass of `Links`.
"""
