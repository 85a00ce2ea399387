"""Fuzzers for every parser, and the C data path under sanitizers. See docs/data-path.md."""
