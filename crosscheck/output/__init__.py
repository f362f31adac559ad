"""A verdict as text, pictures and files."""
