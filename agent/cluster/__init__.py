"""Members and descriptors: what the nodes agree on, and how a node becomes one of them."""
