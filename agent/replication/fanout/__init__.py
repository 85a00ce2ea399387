"""Funnel replication: how one stream reaches several backups, and how their acknowledgements come back."""
