"""Problems of Betts, PSOPT, PROPT, COPS and OptimalControlProblems.jl, in their sources' units.

References are IPOPT's best from several guesses on the same Euler grid.
"""

import math

import numpy as np

from benchmarks.tasks.task import Task, between, cos, exp, sin, tan, weighted

_DEGREE = math.pi / 180


class _Reentry:
    """Feet, slugs and seconds. Height, longitude, latitude, speed, path angle and heading."""

    start = (260_000, 0, 0, 25_600, -_DEGREE, 90 * _DEGREE)
    bounds = ((-90 * _DEGREE, 90 * _DEGREE), (-89 * _DEGREE, _DEGREE))  # attack and bank
    hint, trim = (80_000, 1.3, 0.6, 2500, -5 * _DEGREE, 0.1), (0.3, -0.7)

    def motion(self, t, x, u):
        h, _, latitude, speed, climb, heading = x
        radius, alpha = h + 20_902_900, u[0] / _DEGREE
        gravity = 1.4076539e16 / radius**2
        pressure = 0.002378 / 2 * exp(-h / 23_800) * speed**2 * 2690 * 32.174 / 203_000
        lift = pressure * (-0.20704 + 0.029244 * alpha)
        drag = pressure * (0.07854 + alpha * (0.000621408 * alpha - 0.0061592))
        sweep = speed * cos(climb) / radius
        return [
            speed * sin(climb),
            sweep * sin(heading) / cos(latitude),
            sweep * cos(heading),
            -drag - gravity * sin(climb),
            sweep + (lift * cos(u[1]) - gravity * cos(climb)) / speed,
            sweep * sin(heading) * tan(latitude) + lift * sin(u[1]) / speed / cos(climb),
        ]

    def end(self, x):
        return -x[2]

    def walls(self, t, x):
        steepest = 89 * _DEGREE
        angles = between(x[2], -steepest, steepest) + between(x[4], -steepest, steepest)
        return [-x[0] / 1e5, (1 - x[3]) / 1e4, *angles]

    def arrival(self, x):
        return [x[0] / 80_000 - 1, x[3] / 2500 - 1, x[4] + 5 * _DEGREE]


class Shuttle(_Reentry, Task):
    """Betts's re-entry for the greatest cross-range, at a fixed time."""

    grid, reference = (2012, 400), -0.5964167


class MaxRange(Task):
    """Bryson's steering for range under gravity, from PSOPT. It starts at rest."""

    start, grid, bounds, reference = (0, 0, 0), (2, 100), [(-math.pi, math.pi)], -1.712265

    def motion(self, t, x, u):
        across, up = cos(u[0]), sin(u[0])
        return [x[2] * across, x[2] * up, 0.5 - up]

    def end(self, x):
        return -x[0]

    def arrival(self, x):
        return [x[1] - 0.1]


class HeatedRod(Task):
    """Betts's nonlinear heat equation on 20 nodes, heated at one end, from PSOPT."""

    _mode = np.cos(np.linspace(0, math.pi, 20)).tolist()
    start, grid, bounds = [2 + each for each in _mode], (0.5, 250), [(0, 0.1)]
    reference = 3.774664e-05

    def motion(self, t, x, u):
        h, decay, pi2 = 1 / 19, exp(-t), math.pi**2
        padded = [x[1] + 2 * h * (u[0] - x[0]) / (4 - x[0]), *x, x[18]]

        def node(k):
            before, own, after = padded[k : k + 3]
            bend, slope = (before + after - 2 * own) / h**2, (after - before) / (2 * h)
            source = (2 * pi2 - 6) * self._mode[k] * decay
            source = source + (pi2 - (1 + 2 * pi2) * self._mode[k] ** 2) * decay**2
            return (source + (4 - own) * bend - slope**2) / (4 + own)

        return [node(k) for k in range(20)]

    def rate(self, t, x, u):
        return weighted([1, 1e-3], [x[19], u[0]], [2 - exp(-t), 0])


class AlpRider(Task):
    """Betts's stiff system that must clear four peaks, from PSOPT."""

    start, grid, bounds = (2, 1, 2, 1), (20, 400), [(-500, 500)] * 2
    reference, hint = 2004.029, (2, 3, 1, -2)

    def motion(self, t, x, u):
        a, b = u
        return [
            a + b - 10 * x[0],
            a + 2 * b - 2 * x[1],
            a - b + 5 * x[3] - 3 * x[2],
            a + 3 * b + 5 * x[2] - 3 * x[3],
        ]

    def rate(self, t, x, u):
        return weighted([200] * 4 + [0.02] * 2, [*x, *u])

    def caps(self, t, x, u):
        low = 3 * (exp(-12 * (t - 3) ** 2) + exp(-10 * (t - 6) ** 2) + exp(-6 * (t - 10) ** 2))
        return [0.01 + low + 8 * exp(-4 * (t - 15) ** 2) - weighted([2] * 4, x)]

    def arrival(self, x):
        return [own - goal for own, goal in zip(x, self.hint, strict=True)]


class Robbins(Task):
    """A state constraint of third order, from OptimalControlProblems.jl. It is a convex program."""

    start, grid, reference, hint = (1, -2, 0), (10, 200), 26.01953, (0, 0, 0)

    def motion(self, t, x, u):
        return [*x[1:], *u]

    def rate(self, t, x, u):
        return 3 * x[0] + weighted([1], u)

    def walls(self, t, x):
        return [-x[0]]

    def arrival(self, x):
        return list(x)


class SecretedProtein(Task):
    """Park and Ramirez's fed-batch reactor, from PROPT. It has singular arcs."""

    start, grid, bounds, reference = (0, 0, 1, 5, 1), (15, 300), [(0, 2)], -32.31205

    def motion(self, t, x, u):
        outside, total, cells, glucose, volume = x
        mu = 21.87 * glucose / (0.4 + glucose) / (62.5 + glucose)
        made = [
            4.75 * mu / (mu + 0.12) * (total - outside),
            cells * exp(-5 * glucose) * glucose / (glucose + 0.1),
            mu * cells,
            -7.3 * mu * cells,
        ]
        rows = zip(made, (0, 0, 0, 20), x, strict=False)
        return [own + (fed - held) * u[0] / volume for own, fed, held in rows] + [u[0]]

    def end(self, x):
        return -x[0] * x[4]


def _apply(matrix, vector):
    return [sum(a * b for a, b in zip(row, vector, strict=True)) for row in matrix]


def _cross(a, b):
    return [a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)]


class SpaceStation(Task):
    """Betts's dumping of momentum, from pycollo. Rates, Rodrigues parameters and momenta."""

    start = (-9.5380685844896e-6, -1.1363312657036e-3, 5.3472801108427e-6)
    start += (2.9963689649816e-3, 0.15334477761054, 3.8359805613992e-3, 5000, 5000, 5000)
    grid, bounds, reference, continuous = (1800, 180), [(-150, 150)] * 3, 3.790191, 3.58675
    hint = (*start[:6], 0, 0, 0)
    _inertia = (
        (2.80701911616e7, 4.822509936e5, -1.71675094448e7),
        (4.822509936e5, 9.5144639344e7, 6.02604448e4),
        (-1.71675094448e7, 6.02604448e4, 7.6594401336e7),
    )
    _inverse, _orbit = np.linalg.inv(_inertia).tolist(), 0.06511 * _DEGREE

    def motion(self, t, x, u):
        omega, (a, b, c), h = x[:3], x[3:6], x[6:]
        k = 2 / (1 + a * a + b * b + c * c)
        second = [k * (a * b + c), 1 - k * (a * a + c * c), k * (b * c - a)]
        third = [k * (a * c - b), k * (b * c + a), 1 - k * (a * a + b * b)]
        momentum = [p + q for p, q in zip(_apply(self._inertia, omega), h, strict=True)]
        tidal, gyroscopic = _cross(third, _apply(self._inertia, third)), _cross(omega, momentum)
        torque = [3 * self._orbit**2 * tidal[i] - gyroscopic[i] - u[i] for i in range(3)]
        relative = [omega[i] + self._orbit * second[i] for i in range(3)]
        kinematics = [
            [1 + a * a, a * b - c, a * c + b],
            [a * b + c, 1 + b * b, b * c - a],
            [a * c - b, b * c + a, 1 + c * c],
        ]
        return [*_apply(self._inverse, torque), *(r / 2 for r in _apply(kinematics, relative)), *u]

    def rate(self, t, x, u):
        return weighted([2e-6] * 3, u)

    def walls(self, t, x):
        return [weighted([2e-8] * 3, x[6:]) - 1]

    def arrival(self, x):
        resting = [*self.motion(0, x, (0, 0, 0))[:6], *x[6:]]
        return [10.0 ** (6, 3, -4)[k // 3] * each for k, each in enumerate(resting)]


class ContainerCrane(Task):
    """Sakawa and Shindo's hoist with the least swing, from PSOPT."""

    start, grid, hint = (0, 22, 0, 0, -1, 0), (1, 200), (10, 14, 0, 2.5, 0, 0)
    bounds = ((-2.83374, 2.83374), (-0.80865, 0.71265))
    reference, continuous = 0.005072547, 0.0051513

    def motion(self, t, x, u):
        _, rope, angle, speed, hoist, spin = x
        swing = (u[0] + 27.0756 * angle + 2 * hoist * spin) / rope
        return [9 * each for each in (speed, hoist, spin, u[0] + 17.2656 * angle, u[1], -swing)]

    def rate(self, t, x, u):
        return weighted([9, 9], [x[2], x[5]])

    def walls(self, t, x):
        return between(x[3], -2.5, 2.5) + between(x[4], -1, 1)

    def arrival(self, x):
        return [(own - goal) / (goal or 1) for own, goal in zip(x, self.hint, strict=True)]


class Isoperimetric(Task):
    """From PSOPT. The square of the control must add up to exactly 10."""

    start, grid, bounds, hint = (1, 0), (1, 100), [(-4, 4)], (0, 10)
    reference, continuous = -0.374428, -0.375506

    def motion(self, t, x, u):
        return [u[0] - sin(x[0]), u[0] ** 2]

    def rate(self, t, x, u):
        return x[0]

    def arrival(self, x):
        return [x[0], x[1] / 10 - 1]


class TwoTrailers(Task):
    """A truck parks two trailers, from OptimalControlProblems.jl, at a fixed time."""

    start, grid, bounds = (0,) * 7, (70, 140), ((-1, 1), (-math.pi / 10, math.pi / 10))
    reference, hint = 3.354058, (0, -2, *[math.pi / 2] * 3, 0, 0)

    def motion(self, t, x, u):
        speed, turns = x[5], [x[5] * tan(x[6]) / 0.4]
        for k, (offset, length) in enumerate(((0.1, 1.1), (0.2, 0.8))):
            bend, sideways = x[2 + k] - x[3 + k], offset * turns[-1]
            turns.append((speed * sin(bend) - sideways * cos(bend)) / length)
            speed = speed * cos(bend) + sideways * sin(bend)
        return [speed * cos(x[4]), speed * sin(x[4]), *turns, *u]

    def rate(self, t, x, u):
        return weighted([2, 2], x[2:4], x[3:5])

    def walls(self, t, x):
        sizes = [math.pi / 2] * 4 + [0.2, math.pi / 6]
        rows = zip([x[2], x[3], x[2] - x[3], x[3] - x[4], x[5], x[6]], sizes, strict=True)
        return [side for value, size in rows for side in between(value, -size, size)]

    def arrival(self, x):
        return [x[0], x[1] + 2, x[4] - math.pi / 2, x[2] - x[3], x[3] - x[4]]


class Brachistochrone(Task):
    """A bead that slides 2 m across and 2 m down, from PSOPT."""

    start, grid, free, bounds = (0, 0, 0), (2, 100), (0.1, 10), [(0, 2 * math.pi)]
    reference, hint = 0.8277932, (2, 2, 6)

    def motion(self, t, x, u):
        down = cos(u[0])
        return [x[2] * sin(u[0]), x[2] * down, 9.8 * down]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return [each / 2 - 1 for each in x[:2]]


class QuickestStop(Task):
    """Pontryagin's double integrator, whose least time is exactly 2."""

    start, grid, free, bounds, reference, hint = (1, 0), (3, 100), (0.1, 10), [(-1, 1)], 2, (0, 0)

    def motion(self, t, x, u):
        return [x[1], u[0]]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return list(x)


class MoonLander(Task):
    """Meditch's soft landing with the most mass left, from dymos and PSOPT."""

    start, grid, free, bounds = (1, -0.783, 1), (1, 100), (0.1, 5), [(0, 1.227)]
    reference, hint = -0.3933192, (0, 0, 0.5)

    def motion(self, t, x, u):
        return [x[1], u[0] / x[2] - 1, u[0] / -2.349]

    def end(self, x):
        return -x[2]

    def walls(self, t, x):
        return [0.01 - x[2]]

    def arrival(self, x):
        return list(x[:2])


class SlidingArm(Task):
    """The robot arm of COPS 3.0, which slides and turns about two axes in the least time."""

    start, grid, free = (4.5, 0, math.pi / 4, 0, 0, 0), (5, 100), (1, 30)
    bounds, reference, hint = [(-1, 1)] * 3, 9.140658, (4.5, 2 * math.pi / 3, math.pi / 4, 0, 0, 0)

    def motion(self, t, x, u):
        inertia = (x[0] ** 3 + (5 - x[0]) ** 3) / 3
        return [*x[3:], u[0] / 5, u[1] / inertia / sin(x[2]) ** 2, u[2] / inertia]

    def rate(self, t, x, u):
        return 1

    def walls(self, t, x):
        return between(x[0], 0, 5) + between(x[1], -math.pi, math.pi) + between(x[2], 0, math.pi)

    def arrival(self, x):
        return [own - goal for own, goal in zip(x, self.hint, strict=True)]


class ShuttleReentry(_Reentry, Task):
    """The same re-entry as Betts poses it, with a free time."""

    grid, free, reference = (1500, 400), (500, 3000), -0.5964171
