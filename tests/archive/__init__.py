"""Archives without nodes: the format, and the real writer and feeds against a store that fails."""
