"""Value functions and controllers, and the files that hold them."""
