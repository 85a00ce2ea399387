"""`doctor`: what keeps this node from working well, and what to do about each."""
