"""Fitted value iteration over a domain."""
