"""Checks of arguments, grids, random streams, files, limits and statuses."""
