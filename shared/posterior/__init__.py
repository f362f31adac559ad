"""What is read off a finished chain."""
