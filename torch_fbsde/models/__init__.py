"""What a solver may ask of a problem: steps, costs, local models and scales."""
