"""The threads and files of a volume on a backup."""
