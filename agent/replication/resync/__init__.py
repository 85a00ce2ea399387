"""Bringing a copy up to date block by block, and comparing copies."""
