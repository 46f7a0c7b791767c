"""Noise, and the paths that it drives."""
