"""Between nodes: identity, TLS, framing and netlink."""
