"""What has been asked for and what has been told."""
