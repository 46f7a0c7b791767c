"""The outer iterations, and the loop that chains them."""
