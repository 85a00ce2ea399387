"""The backup's side of the protocol: its copy, and the order in which that changes on disk."""
