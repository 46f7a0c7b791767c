"""The laws that a controller can apply, one to a file."""
