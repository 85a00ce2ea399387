"""What is on disk: logs, dirty maps, images and their format versions."""
