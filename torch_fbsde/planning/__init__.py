"""The noise-free trajectory optimiser."""
