"""The solver of general FBSDEs. `solver.py` has its iteration."""
