"""One volume on this node, running as primary or as backup."""
