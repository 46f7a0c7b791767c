"""The objective."""

FAR_WEIGHT = 0.25  # of starts all over a domain: the start is what the user named
