"""Problems with constraints, fuel, a discount, or noise that the control makes."""

import math

from benchmarks.tasks.task import Task, exp, sqrt, weighted


class BrysonDenham(Task):
    """A mass reverses before a wall. In continuous time it costs 4."""

    start, grid, reference = (0, 1), (1, 100), 4.009032

    def motion(self, t, x, u):
        return [x[1], u[0]]

    def rate(self, t, x, u):
        return weighted([1], u)

    def walls(self, t, x):
        return [x[0] - 1 / 9]

    def arrival(self, x):
        return [x[0], x[1] + 1]


class VanDerPolWall(Task):
    """CasADi's multiple-shooting example."""

    start, grid, bounds, reference = (0, 1), (10, 200), [(-1, 1)], 3.717052

    def motion(self, t, x, u):
        speed, position = x
        return [speed - speed * position**2 - position + u[0], speed]

    def rate(self, t, x, u):
        return weighted([2, 2, 2], [*x, *u])

    def walls(self, t, x):
        return [-0.25 - x[0]]


class Goddard(Task):
    """The rocket of COPS 3.0 climbs for a fixed time. Height is in 1% of the Earth's radius."""

    start, grid, bounds, reference = (0, 0, 1), (0.2, 100), [(0, 1)], -1.235296

    def motion(self, t, x, u):
        height, speed, mass = x
        force = 3.5 * u[0] - 310 * exp(-5 * height) * speed**2
        return [100 * speed, force / mass - 1e4 / (100 + height) ** 2, -7 * u[0]]

    def end(self, x):
        return -x[0]

    def walls(self, t, x):
        return [0.6 - x[2]]


class LeastFuel(Task):
    """Athans and Falb's mass pushes, coasts and brakes. In continuous time it costs 3 − √5."""

    start, grid, bounds, fuel, reference = (1, 0), (3, 60), [(-1, 1)], [1], 0.764444

    def motion(self, t, x, u):
        return [x[1], u[0]]

    def arrival(self, x):
        return list(x)


class RateLimitedCart(Task):
    """The force is a bounded state, and the control is its bounded rate."""

    start, grid, bounds, reference = (-3, 0, 0), (5, 100), [(-2, 2)], 15.306059

    def motion(self, t, x, u):
        return [*x[1:], u[0]]

    def rate(self, t, x, u):
        return weighted([2, 0.2, 0.02, 0.02], [*x, *u])

    def end(self, x):
        return weighted([20, 20, 2], x)

    def walls(self, t, x):
        return [x[2] - 1, -1 - x[2]]


class MarsLanding(Task):
    """Açıkmeşe and Ploen's powered descent, in 100 m, 10 s and tonnes, with rounded norms."""

    start, grid, bounds = (15, 5, 20, -7.5, 0, 10, 1.905), (8.1, 81), (None,) * 3
    reference = 3.998861
    thrust = 13.26
    consumption = thrust / (22.5 * 9.807 * math.cos(math.radians(27)))

    def burn(self, u):
        return self.consumption * sqrt(weighted([2, 2, 2], u) + 4e-4)

    def motion(self, t, x, u):
        pushes = [self.thrust * share / x[6] for share in u]
        return [*x[3:6], pushes[0] - 3.7114, *pushes[1:], -self.burn(u)]

    def rate(self, t, x, u):
        return 10 * self.burn(u)

    def walls(self, t, x):
        return [math.tan(math.radians(4)) * (sqrt(weighted([2, 2], x[1:3]) + 0.01) - 0.1) - x[0]]

    def caps(self, t, x, u):
        return [weighted([2, 2, 2], u) - 1]

    def arrival(self, x):
        return list(x[:6])


class DiscountedOscillator(Task):
    """Linear and quadratic, with a cross term. The reference is Riccati's."""

    start, grid, noise, discount = (2, 0), (4, 80), (0.2, 0.17**0.5), 0.7
    reference = 6.476717

    def motion(self, t, x, u):
        return [x[1], x[1] / 2 - x[0] + u[0]]

    def rate(self, t, x, u):
        return weighted([4, 1, 1], [*x, *u]) + 1.5 * u[0] * x[0]

    def end(self, x):
        return weighted([10, 10], x)


class Merton(Task):
    """The share of wealth to hold in a stock, at a risk aversion of 3. It is a half."""

    start, grid, bounds, reference = (1,), (1, 50), [(0, 2)], -1.477190
    shakes_with_control = True

    def motion(self, t, x, u):
        return [0.02 * x[0] + 0.06 * u[0] * x[0]]

    def shake(self, x, u):
        return [u[0] * x[0] / 5]

    def end(self, x):
        return 50 * math.exp(0.04) / x[0] ** 2 - 50


class Reaching(Task):
    """Todorov's 10 cm reach, in which each command brings noise of half its size."""

    start, grid, reference = (-0.1, 0, 0, 0), (0.3, 30), 1.062321
    shakes_with_control = True

    def motion(self, t, x, u):
        _, speed, force, excitation = x
        return [speed, force, 25 * (excitation - force), 25 * (u[0] - excitation)]

    def shake(self, x, u):
        return [0, 0, 0, 1.25 * u[0]]

    def rate(self, t, x, u):
        return weighted([1 / 15], u)

    def end(self, x):
        return weighted([2e4, 800, 8, 0], x)


class ChanceWall(Task):
    """A mass is drawn to a point behind a wall. The reference is dynamic programming on a grid."""

    start, grid, bounds, noise, risk = (0.5, 0), (3, 60), [(-3, 3)], (0.08, 0.3), 0.02
    reference = 3.4068

    def motion(self, t, x, u):
        return [x[1], u[0]]

    def rate(self, t, x, u):
        return weighted([20, 0.2], [x[0] - 1.1, u[0]])

    def walls(self, t, x):
        return [x[0] - 1]
