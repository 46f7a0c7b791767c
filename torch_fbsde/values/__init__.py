"""Fitted functions of time and state."""
