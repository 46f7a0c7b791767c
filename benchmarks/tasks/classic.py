"""Classic problems in their own units, under light noise. References are IPOPT + LQR's best."""

import math

from benchmarks.tasks.task import Task, arcsin, cos, exp, hinge, sin, sqrt, tan, tanh, weighted


def accelerations(first, shared, second, forces):
    """For the mass matrix [[first, shared], [shared, second]]."""
    one = (forces[0] - shared * forces[1] / second) / (first - shared * shared / second)
    return [one, (forces[1] - shared * one) / second]


class VanDerPol(Task):
    """CasADi's multiple-shooting example, with its bound as a penalty."""

    start, grid, bounds, noise = (0, 1), (10, 200), [(-1, 1)], (0.05, 0)
    reference, hint = 3.79019, (0, 0)

    def motion(self, t, x, u):
        speed, position = x
        return [speed - speed * position**2 - position + u[0], speed]

    def rate(self, t, x, u):
        return weighted([2, 2, 2, 200], [*x, u[0], hinge(-x[0] - 0.25, 0.01)])


class StirredTank(Task):
    """do-mpc's continuous reactor: two concentrations and two temperatures, over hours."""

    start, grid, noise = (0.8, 0.5, 134.14, 130), (0.25, 125), (0.1, 0.05, 2, 2)
    bounds = ((5, 100), (-8500, 0))
    reference, hint = 0.187, (0.7, 0.6, 128, 125)

    def motion(self, t, x, u):
        (educt, product, inside, outside), (flow, cooling) = x, u
        coldness = 1 / (inside + 273.15)
        main = 1.287e12 * exp(-9758.3 * coldness)
        made, lost = main * educt, main * product
        wasted = 9.043e9 * exp(-8560 * coldness) * educt**2
        exchange = 866.88 * (inside - outside)
        released = 11 * lost + 41.85 * wasted - 4.2 * made - exchange / 10.01
        return [
            flow * (5.1 - educt) - made - wasted,
            made - lost - flow * product,
            flow * (130 - inside) + released / 2.811942,
            0.1 * (cooling + exchange),
        ]

    def rate(self, t, x, u):
        return weighted([2e3, 2, 1e-2, 1e-7], [x[1] - 0.6, hinge(x[2] - 140, 0.1), *u])

    def end(self, x):
        return 10 * (x[1] - 0.6) ** 2


class FedBatch(Task):
    """do-mpc's bioreactor, fed so that it makes the most product."""

    start, grid, bounds, noise = (1, 0.5, 0, 120), (100, 400), [(0, 0.2)], (0.005, 0.01, 0, 0)
    reference, hint = -35.7519, (3.7, 0.1, 1, 125)

    def motion(self, t, x, u):
        cells, food, product, litres = x
        usable, washed = hinge(food, 0.01), u[0] / litres
        born = cells * usable / (2.5 + 50 * usable + 10 * usable**2)
        eaten = 2 * born + cells / 300
        return [
            born - washed * cells,
            washed * (200 - food) - eaten,
            cells / 250 - washed * product,
            u[0],
        ]

    def rate(self, t, x, u):
        return weighted([20, 200, 20], [hinge(x[0] - 3.7, 0.01), hinge(-x[1], 0.01), u[0]]) - x[2]

    def end(self, x):
        return -x[2]


def soft_norm(a, knee):
    return sqrt(a * a + knee * knee) - knee


class Parking(Task):
    """The car of Tassa, Mansard and Todorov's control-limited DDP, whose step is 0.03."""

    start, grid, noise = (1, 1, 1.5 * math.pi, 0), (15, 500), (0.005, 0.005, 0.002, 0.02)
    bounds = ((-0.5, 0.5), (-2, 2))
    reference, hint = 1.91244, (0, 0, 0, 0)

    def motion(self, t, x, u):
        rolled = 0.03 * x[3]
        swerve = rolled * sin(u[0]) / 2  # over the wheelbase
        speed = (rolled * cos(u[0]) + 2 - 2 * sqrt(1 - swerve**2)) / 0.03
        return [speed * cos(x[2]), speed * sin(x[2]), arcsin(swerve) / 0.03, u[1]]

    def rate(self, t, x, u):
        away = soft_norm(x[0], 0.1) + soft_norm(x[1], 0.1)
        return (1e-3 * away + weighted([2e-2, 2e-4], u)) / 0.03

    def end(self, x):
        away = soft_norm(x[0], 0.01) + soft_norm(x[1], 0.01)
        return 0.1 * away + soft_norm(x[2], 0.01) + 0.3 * soft_norm(x[3], 1)


class VectoredThrust(Task):
    """python-control's planar aircraft, moved 10 m across and 5 m up."""

    start, grid, noise = (0,) * 6, (5, 250), (0, 0, 0, 0.2, 0.2, 0.2)
    bounds = ((-5, 5), (0, 60))
    reference, hint, trim = 90.0739, (10, 5, 0, 0, 0, 0), (0, 39.2)

    def motion(self, t, x, u):
        (*_, tilt, across, up, spin), (side, lift) = x, u
        forces = side * cos(tilt) - lift * sin(tilt), side * sin(tilt) + lift * cos(tilt)
        gains = (forces[0] - 0.05 * across) / 4, (forces[1] - 0.05 * up) / 4 - 9.8
        return [across, up, spin, *gains, side / 0.19]

    def rate(self, t, x, u):
        return weighted([1, 1, 10, 0.1, 0.1, 0.1], x, self.hint) + weighted([1, 0.1], u, self.trim)

    def end(self, x):
        return weighted([100] * 3 + [10] * 3, x, self.hint)


class LaneChange(Task):
    """python-control's steering example."""

    start, grid, noise = (0, -2, 0), (10, 100), (0.1, 0.05, 0.005)
    bounds = ((8, 12), (-0.1, 0.1))
    reference, hint, trim = 0.0113408, (100, 2, 0), (10, 0)

    def motion(self, t, x, u):
        return [u[0] * part for part in (cos(x[2]), sin(x[2]), tan(u[1]) / 3)]

    def rate(self, t, x, u):
        return weighted([0.2, 2], u, self.trim)

    def end(self, x):
        return weighted([2, 20, 20], x, self.hint)


class RotaryPendulum(Task):
    """Quanser's QUBE, swung up on 5 V."""

    start, grid, bounds, noise = (0, math.pi, 0, 0), (2, 400), [(-5, 5)], (0, 0, 0.3, 0.3)
    reference, hint = 53.4752, (0, 0, 0, 0)

    def motion(self, t, x, u):
        _, pole, arm_rate, pole_rate = x
        lever = 0.024 * 0.129 / 2  # the pole's mass times half its length
        arm, own, coupling = (0.095 / 3 + 0.024) * 0.085**2, lever * 0.129 * 2 / 3, lever * 0.085
        lean, whirl = sin(pole), own * sin(pole) * cos(pole) * arm_rate
        drive = 0.005 * u[0] - 7.1e-4 * arm_rate + coupling * lean * pole_rate**2
        forces = (
            drive - 2 * whirl * pole_rate,
            whirl * arm_rate + 9.81 * lever * lean - 5e-5 * pole_rate,
        )
        return [*x[2:], *accelerations(arm + own * lean**2, coupling * cos(pole), own, forces)]

    def rate(self, t, x, u):
        return weighted([5, 10, 0.02, 0.02, 0.5], [*x, *u])

    def end(self, x):
        return weighted([50, 100, 1, 1], x)


class HumanArm(Task):
    """Li and Todorov's two links put the hand on a point."""

    start, grid, noise = (math.pi / 4, math.pi / 2, 0, 0), (0.5, 100), (0, 0, 0.3, 0.3)
    bounds = (None, None)
    reference, hint = 0.638867, (1.6, 1.1, 0, 0)

    def motion(self, t, x, u):
        bend, stretch, (upper, lower) = 0.048 * sin(x[1]), 0.048 * cos(x[1]), x[2:]
        forces = (
            u[0] + bend * ((upper + lower) ** 2 - upper**2) - (2 * upper + lower) / 40,
            u[1] - bend * upper**2 - (upper + 2 * lower) / 40,
        )
        return [upper, lower, *accelerations(0.16 + 2 * stretch, 0.045 + stretch, 0.045, forces)]

    def rate(self, t, x, u):
        return weighted([1, 1], u)

    def end(self, x):
        hand = [0.3 * part(x[0]) + 0.33 * part(x[0] + x[1]) for part in (cos, sin)]
        return weighted([2e4, 2e4, 20, 20], [*hand, *x[2:]], [-0.3, 0.45, 0, 0])


class OrbitRaising(Task):
    """Bryson and Ho's low thrust from the Earth's orbit, in km and seconds."""

    sun, radius, speed = 1.327e11, 1.496e8, 29.783
    radian = radius / speed  # the time that the Earth takes for one
    start, grid, noise = (radius, 0, speed), (3.32 * radian, 200), (0, 2e-5, 2e-5)
    reference, hint = 0.687642, (1.5 * radius, 0, 24.3)

    def motion(self, t, x, u):
        distance, outward, onward = x
        thrust = 0.1405 * self.speed / (self.radian - 0.0749 * t)
        lift = (onward**2 - self.sun / distance) / distance
        return [
            outward,
            lift + thrust * sin(u[0]),
            thrust * cos(u[0]) - outward * onward / distance,
        ]

    def rate(self, t, x, u):
        return weighted([1e-3 / self.radian], u)

    def end(self, x):
        misses = [x[1] / self.speed, x[0] * x[2] ** 2 / self.sun - 1]
        return weighted([100, 100], misses) + 2 - x[0] / self.radius


class Epidemic(Task):
    """Kermack and McKendrick's model. Fewer contacts keep the ill under 500,000."""

    start, grid, bounds = (9.99e6, 1e4), (200, 200), [(0, 0.8)]
    reference, hint = 34.8516, (3e6, 1e4)

    def motion(self, t, x, u):
        caught = 3e-8 * x[0] * x[1] * (1 - u[0])
        return [-caught, caught - x[1] / 10]

    def shake(self, x, u):
        return [0, x[1] / 50]

    def rate(self, t, x, u):
        return 1e-7 * x[1] + weighted([40, 2], [hinge(2e-6 * x[1] - 1, 0.02), u[0]])

    def end(self, x):
        return 1e-5 * x[1]


class FourTanks(Task):
    """Johansson's process at its non-minimum-phase setting."""

    start, grid, bounds, noise = (6, 16, 3, 7), (400, 200), [(0, 10)] * 2, (0.02,) * 4
    reference, hint, trim = 1353.25, (12.6, 13, 4.8, 4.9), (3.15, 3.15)

    def motion(self, t, x, u):
        drains = [(0.071, 0.057)[k % 2] * sqrt(1962 * level) for k, level in enumerate(x)]
        left, right = 3.14 * u[0], 3.29 * u[1]
        fills = [0.43 * left + drains[2], 0.34 * right + drains[3], 0.66 * right, 0.57 * left]
        return [(fills[k] - drains[k]) / (28, 32)[k % 2] for k in range(4)]

    def rate(self, t, x, u):
        return weighted([1, 1, 0, 0], x, self.hint) + weighted([1, 1], u, self.trim)

    def end(self, x):
        return weighted([50, 50, 0, 0], x, self.hint)


class DoubleSlit(Task):
    """After Kappen. The wall at t = 1 is flat, but for a narrow gap and a wide one."""

    start, grid, noise, reference = (0,), (2, 100), (1,), 5.65736

    def motion(self, t, x, u):
        return [u[0]]

    def rate(self, t, x, u):
        edges = [tanh(20 * (x[0] - edge)) for edge in (-4.2, -4, 5, 8)]
        solid = 1 - (edges[0] - edges[1] + edges[2] - edges[3]) / 2
        return 200 * solid * exp(-400 * (t - 1) ** 2) + weighted([0.1], u)

    def end(self, x):
        return weighted([1], x)
