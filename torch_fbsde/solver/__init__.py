"""Forward sampling, the backward pass, the warm-up, and the iteration that drives them."""
