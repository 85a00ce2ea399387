"""The threads and files of a volume on its primary."""
