"""The regression method for a general FBSDE, and the checks of its result."""
