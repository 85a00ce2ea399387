"""Real nodes under overlapping faults, judged against an independent record of what their clients were told."""
