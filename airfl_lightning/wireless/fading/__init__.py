"""Fading laws, one to a file."""
