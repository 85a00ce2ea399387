"""Cluster metadata: records replicated by quorum, behind the `Metadata` interface."""
