"""What is to be solved: dynamics, costs, time grids, control problems and FBSDEs."""
