"""The primary's side of the protocol: its log, and what it sends to each backup."""
