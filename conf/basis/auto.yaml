# The solver chooses from the problem.
{}
