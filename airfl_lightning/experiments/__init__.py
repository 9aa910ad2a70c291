"""Sweeps, reports and the reproduction of the paper. They use the core, never the reverse."""
