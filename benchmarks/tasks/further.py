"""Problems on which no default was tuned at first. References are IPOPT's best of nine guesses."""

import math

from benchmarks.tasks.classic import accelerations
from benchmarks.tasks.task import Task, cos, exp, log, sin, sqrt, weighted


class Hypersensitive(Task):
    """Rao and Mease's long horizon with two boundary layers, from the examples of GPOPS."""

    start, grid, reference = (1,), (50, 1000), 3.032943

    def motion(self, t, x, u):
        return [u[0] - x[0] ** 3]

    def rate(self, t, x, u):
        return weighted([1, 1], [*x, *u])

    def arrival(self, x):
        return [x[0] - 1.5]


class CatalystMixing(Task):
    """From COPS 3.0. The blend has no cost, and a singular arc."""

    start, grid, bounds, reference = (1, 0), (1, 200), [(0, 1)], -0.04851396

    def motion(self, t, x, u):
        turned = u[0] * (x[0] - 10 * x[1])
        return [-turned, turned - (1 - u[0]) * x[1]]

    def end(self, x):
        return x[0] + x[1] - 1


class HangingChain(Task):
    """From COPS 3.0. The states are the height and the length so far."""

    start, grid, reference, hint = (1, 0), (1, 100), 1.432771, (3, 4)

    def motion(self, t, x, u):
        return [u[0], sqrt(1 + u[0] ** 2)]

    def rate(self, t, x, u):
        return x[0] * sqrt(1 + u[0] ** 2)

    def arrival(self, x):
        return [x[0] - 3, x[1] - 4]


class Rayleigh(Task):
    """Betts's tunnel diode, with a constraint on state and control together."""

    start, grid, reference = (-5, -5), (4.5, 225), 45.37455

    def motion(self, t, x, u):
        return [x[1], (1.4 - 0.14 * x[1] ** 2) * x[1] - x[0] + 4 * u[0]]

    def rate(self, t, x, u):
        return x[0] ** 2 + u[0] ** 2

    def caps(self, t, x, u):
        return [u[0] + x[0] / 6]


class Fishing(Task):
    """mintOC's Lotka–Volterra problem, relaxed."""

    start, grid, bounds, reference = (0.5, 0.7), (12, 240), [(0, 1)], 1.443355

    def motion(self, t, x, u):
        return [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])]

    def rate(self, t, x, u):
        return weighted([2, 2], x, [1, 1])


class ExactSwingUp(Task):
    """The cart-pole of Kelly's OptimTraj tutorial, which must end upright and at rest."""

    start, grid, bounds, reference = (0, 0, 0, 0), (2, 200), [(-20, 20)], 50.42319
    hint = (1, math.pi, 0, 0)

    def motion(self, t, x, u):
        lean = 0.15 * sin(x[1])
        forces = (u[0] + lean * x[3] ** 2, -9.81 * lean)
        return [*x[2:], *accelerations(1.3, 0.15 * cos(x[1]), 0.075, forces)]

    def rate(self, t, x, u):
        return u[0] ** 2

    def walls(self, t, x):
        return [x[0] - 2, -2 - x[0]]

    def arrival(self, x):
        return [a - b for a, b in zip(x, self.hint, strict=True)]


class FreeFlyingRobot(Task):
    """Sakawa's two thrusters, from Betts's collection, on the least fuel."""

    start, grid = (-10, -10, math.pi / 2, 0, 0, 0), (12, 120)
    bounds, fuel, reference, hint = [(-1, 1)] * 2, [1, 1], 7.649562, (0,) * 6

    def motion(self, t, x, u):
        push = u[0] + u[1]
        return [*x[3:], push * cos(x[2]), push * sin(x[2]), 0.2 * (u[0] - u[1])]

    def arrival(self, x):
        return list(x)


class Ramsey(Task):
    """The Cass–Koopmans planner of QuantEcon's lectures, with logarithmic utility."""

    start, grid, bounds, discount = (1,), (100, 200), [(0, math.inf)], 0.05
    reference, hint, trim = -5.185787, (5,), (1,)

    def motion(self, t, x, u):
        return [x[0] ** 0.33 - 0.02 * x[0] - u[0]]

    def rate(self, t, x, u):
        return -log(u[0])

    def arrival(self, x):
        return [x[0] - 1]


class BatchReactor(Task):
    """From the examples of GEKKO: the temperature in kelvin that gives the most intermediate."""

    start, grid, bounds, reference, trim = (1, 0), (1, 100), [(298, 398)], -0.614562, (340,)

    def motion(self, t, x, u):
        made = 4000 * exp(-2500 / u[0]) * x[0] ** 2
        return [-made, made - 6.2e5 * exp(-5000 / u[0]) * x[1]]

    def end(self, x):
        return -x[1]


class ThreeObstacles(Task):
    """Altro's Dubins car, with three discs dead on the line to its goal."""

    start, grid, bounds = (0, 0, 0), (5, 100), ((0, 3), (-3, 3))
    reference, hint, trim = 9.524583, (3, 3, 0), (1, 0)

    def motion(self, t, x, u):
        return [u[0] * cos(x[2]), u[0] * sin(x[2]), u[1]]

    def rate(self, t, x, u):
        return weighted([1, 1, 1], x, self.hint) + weighted([0.5, 0.5], u)

    def walls(self, t, x):
        return [0.425**2 - weighted([2, 2], x[:2], [at, at]) for at in (0.75, 1.5, 2.25)]

    def arrival(self, x):
        return [a - b for a, b in zip(x, self.hint, strict=True)]
