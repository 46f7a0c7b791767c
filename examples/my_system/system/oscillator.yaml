# A function that returns the problem, and its arguments.
_target_: oscillator.make_problem
damping: 1.5
noise: 0.2
x0: [2.0, 0.5]
dt: 0.02
