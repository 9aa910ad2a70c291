"""Transmission schemes, one to a file."""
