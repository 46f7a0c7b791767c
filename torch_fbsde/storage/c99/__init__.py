"""Write one call of a controller as C99.

The call is recorded for a batch of one. Each tensor becomes strides into an array, so views cost
nothing, and what does not depend on the inputs becomes a table. Each other operation is a loop.
"""
