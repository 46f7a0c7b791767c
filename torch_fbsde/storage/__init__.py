"""Versioned files of tensors and JSON, and exported graphs. It knows no domain class."""
