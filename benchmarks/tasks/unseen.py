"""Problems that were written after the planner had its certificate.

References are IPOPT's best from twelve guesses on the same grid. Where it found none as good, they
are the published optima, as recalled: for Fuller, LeeRamirez, Penicillin, Tumour and ClampedBeam.
"""

import math

from benchmarks.tasks.task import Task, between, cos, exp, log, sin, sqrt, weighted


class ParticleSteering(Task):
    """From COPS 3.0: a constant thrust, turned to reach a height and a speed soonest."""

    start, grid, free = (0, 0, 0, 0), (1, 100), (0.01, 10)
    bounds, reference, hint = [(-math.pi / 2, math.pi / 2)], 0.554577, (12, 5, 45, 0)

    def motion(self, t, x, u):
        return [x[2], x[3], 100 * cos(u[0]), 100 * sin(u[0])]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return [x[1] / 5 - 1, x[2] / 45 - 1, x[3] / 45]


class HangGlider(Task):
    """Bulirsch's glider that gains range from a thermal, from COPS 3.0."""

    start, grid, free = (0, 1000, 13.23, -1.288), (80, 200), (10, 300)
    integrator = "rk4"  # Euler's steps feed its oscillation with energy, without bound.
    bounds, reference, hint, trim = [(0, 1.4)], -1247.955, (1200, 900, 13.23, -1.288), (0.7,)

    def motion(self, t, x, u):
        r = (x[0] / 100 - 2.5) ** 2
        sink = x[3] - 2.5 * (1 - r) * exp(-r)
        push = 1.13 * 14 / 200 * sqrt(x[2] ** 2 + sink**2)
        lift, drag = push * u[0], push * (0.034 + 0.069662 * u[0] ** 2)
        return [x[2], x[3], -lift * sink - drag * x[2], lift * x[2] - drag * sink - 9.81]

    def end(self, x):
        return -x[0]

    def walls(self, t, x):
        return [-x[2] / 13.23]

    def arrival(self, x):
        return [(x[1] - 900) / 100, x[2] / 13.23 - 1, x[3] + 1.288]


class Dielectrophoresis(Task):
    """Chang, Petit and Rouchon's particle in a field, from OptimalControlProblems.jl."""

    start, grid, free, bounds, reference, hint = (
        (1, 0),
        (5, 200),
        (0.1, 50),
        [(-1, 1)],
        7.7996,
        (2, 0),
    )

    def motion(self, t, x, u):
        return [x[1] * u[0] - 0.75 * u[0] ** 2, u[0] - x[1]]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return [x[0] - 2]


class Fuller(Task):
    """From mintOC. The optimal control chatters."""

    start, grid, bounds, reference = (0.01, 0), (1, 200), [(0, 1)], 1.53e-5

    def motion(self, t, x, u):
        return [x[1], 1 - 2 * u[0]]

    def rate(self, t, x, u):
        return x[0] ** 2

    def arrival(self, x):
        return [100 * x[0] - 1, 10 * x[1]]


class Egerstedt(Task):
    """From mintOC: a blend of three linear systems, whose shares add up to one."""

    start, grid, bounds, reference = (0.5, 0.5), (1, 100), [(0, 1)] * 2, 0.9821619

    def motion(self, t, x, u):
        (a, b), last = x, 1 - u[0] - u[1]
        return [
            -a * u[0] + (a + b) * u[1] + (a - b) * last,
            (a + 2 * b) * u[0] + (a - 2 * b) * u[1] + (a + b) * last,
        ]

    def rate(self, t, x, u):
        return weighted([2, 2], x)

    def walls(self, t, x):
        return [0.4 - x[1]]

    def caps(self, t, x, u):
        return [u[0] + u[1] - 1]


class Fighter(Task):
    """Garrard and Jordan's F-8 out of a stall in the least time, from mintOC."""

    start, grid, free = (0.4655, 0, 0), (5, 200), (0.5, 20)
    bounds, reference, hint = [(-0.05236, 0.05236)], 3.838804, (0, 0, 0)

    def motion(self, t, x, u):
        (a, pitch, q), (w,) = x, u
        lift = -0.877 * a + q - 0.088 * a * q + 0.47 * a**2 - 0.019 * pitch**2 - a**2 * q
        lift = lift + 3.846 * a**3 + w * (-0.215 + 0.28 * a**2 + 0.47 * a * w + 0.63 * w**2)
        moment = -4.208 * a - 0.396 * q - 0.47 * a**2 - 3.564 * a**3
        return [lift, q, moment + w * (-20.967 + 6.265 * a**2 + 46 * a * w + 61.4 * w**2)]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return list(x)


class ElectricCar(Task):
    """Sager, Claeys and Messine's 100 m for the least energy. Current, motor speed and distance."""

    start, grid, bounds, reference, hint = (0, 0, 0), (10, 500), [(-1, 1)], 22774.62, (0, 300, 100)
    integrator = "rk4"  # On Euler's steps, a control that chatters makes energy.

    def motion(self, t, x, u):
        gear = 0.33 / 10
        speed = gear * x[1]
        drag = 250 * 9.81 * 0.03 + 1.293 * 2 * 0.4 / 2 * speed**2
        return [
            (150 * u[0] - 0.03 * x[0] - 0.27 * x[1]) / 0.05,
            (0.27 * x[0] - gear * drag) / (250 * gear**2),
            speed,
        ]

    def rate(self, t, x, u):
        return 150 * u[0] * x[0] + 0.05 * x[0] ** 2

    def walls(self, t, x):
        return between(x[0], -150, 150)

    def arrival(self, x):
        return [x[2] / 100 - 1]


class LeeRamirez(Task):
    """A fed-batch reactor with an inducer, from PROPT."""

    start, grid, bounds, reference = (1, 0.1, 40, 0, 0, 1, 0), (10, 200), [(0, 1)] * 2, -6.1516
    integrator = "rk4"

    def motion(self, t, x, u):
        volume, cells, sugar, protein, inducer, shock, recovery = x
        uptake, wash = sugar / (14.35 + sugar + sugar**2 / 111.5), (u[0] + u[1]) / volume
        growth = uptake * (shock + 0.22 * recovery / (0.22 + inducer))
        output = 0.233 * uptake * (0.0005 + inducer) / (0.022 + inducer)
        adapting = 0.09 * inducer / (0.034 + inducer)
        return [
            u[0] + u[1],
            (growth - wash) * cells,
            100 * u[0] / volume - wash * sugar - growth * cells / 0.51,
            output * cells - wash * protein,
            4 * u[1] / volume - wash * inducer,
            -adapting * shock,
            adapting * (1 - recovery),
        ]

    def end(self, x):
        return -x[0] * x[3]


class Penicillin(Task):
    """Banga's fed-batch fermenter, from PROPT. Biomass, penicillin, substrate and volume."""

    start, grid, bounds, reference = (1.5, 0, 0, 7), (132, 1000), [(0, 50)], -87.9
    hint, trim = (30, 8, 0.1, 10), (11,)

    def motion(self, t, x, u):
        cells, product, food, volume = x
        growth = 0.11 * food / (0.006 * cells + food)
        output = 0.0055 * food / (0.0001 + food * (1 + 10 * food))
        eaten = growth / 0.47 + output / 1.2 + 0.029 * food / (0.0001 + food)
        wash = u[0] / (500 * volume)
        return [
            (growth - wash) * cells,
            output * cells - (0.01 + wash) * product,
            (500 - food) * wash - eaten * cells,
            u[0] / 500,
        ]

    def end(self, x):
        return -x[1] * x[3]

    def walls(self, t, x):
        return [x[0] / 40 - 1, x[3] / 10 - 1, *between(x[2], 0, 25)]


class TwoLinks(Task):
    """Luus's arm of two links in the least time, from PSOPT."""

    start, grid, free = (0, 0, 0.5, 0), (2, 100), (0.5, 10)
    bounds, reference, hint = [(-1, 1)] * 2, 2.98249, (0, 0, 0.5, 0.522)

    def motion(self, t, x, u):
        s, c, net = sin(x[2]), cos(x[2]), u[0] - u[1]
        inertia = 31 / 36 + 9 / 4 * s**2
        first = s * (9 / 4 * c * x[0] ** 2 + 2 * x[1] ** 2) + 4 / 3 * net - 3 / 2 * c * u[1]
        second = s * (7 / 2 * x[0] ** 2 + 9 / 4 * c * x[1] ** 2) - 7 / 3 * u[1] + 3 / 2 * c * net
        return [first / inertia, -second / inertia, x[1] - x[0], x[0]]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return [own - goal for own, goal in zip(x, self.hint, strict=True)]


class Zermelo(Task):
    """Bryson and Ho's ship in a shearing current. Its heading has no limits."""

    start, grid, free, reference, hint = (3.66, -1.86), (3, 100), (0.5, 30), 5.483417, (0, 0)

    def motion(self, t, x, u):
        return [cos(u[0]) - x[1], sin(u[0])]

    def rate(self, t, x, u):
        return 1

    def arrival(self, x):
        return list(x)


class DrugDisplacement(Task):
    """Maurer and Wiegand's infusion that keeps a second drug below its toxic level, from PROPT."""

    start, grid, free = (0.02, 0), (150, 200), (10, 1000)
    bounds, reference, hint = [(0, 8)], 262.4467, (0.02, 2)

    def motion(self, t, x, u):
        d = 1 + 0.2 * (x[0] + x[1])
        first, second = d**2 + 232 + 46.4 * x[1], d**2 + 232 + 46.4 * x[0]
        gain = d**2 / (first * second - 46.4**2 * x[0] * x[1])
        own, other = 0.02 - x[0], u[0] - 2 * x[1]
        return [
            gain * (second * own + 46.4 * x[0] * other),
            gain * (first * other + 46.4 * x[1] * own),
        ]

    def rate(self, t, x, u):
        return 1

    def walls(self, t, x):
        return [x[0] / 0.026 - 1]

    def arrival(self, x):
        return [x[0] / 0.02 - 1, x[1] / 2 - 1]


class Tumour(Task):
    """Ledzewicz and Schättler's dosing against a tumour's blood supply, from Betts."""

    _size = ((5.85 - 0.02) / 0.00873) ** 1.5
    integrator = "rk4"
    start, grid, free, bounds, reference = (
        (_size / 2, _size / 4, 0),
        (1, 200),
        (0.1, 5),
        [(0, 75)],
        7571.67,
    )

    def motion(self, t, x, u):
        tumour, supply, _ = x
        growth = 5.85 - 0.02 - 0.00873 * tumour ** (2 / 3) - 0.15 * u[0]
        return [-0.084 * tumour * log(tumour / supply), supply * growth, u[0]]

    def end(self, x):
        return x[0]

    def walls(self, t, x):
        return [x[2] / 15 - 1]


class Tuberculosis(Task):
    """Jung, Lenhart and Feng's treatment of two strains among 30,000 people, from Betts."""

    start, grid, bounds, reference = (
        (19000, 250, 9000, 500, 1000, 250),
        (5, 200),
        [(0.05, 0.95)] * 2,
        5146.358,
    )

    def motion(self, t, x, u):
        healthy, treated, latent, resistant, sick, incurable = x
        mu, first, second = 0.0143, 13 * sick / 30_000, 0.029 * incurable / 30_000
        failing = (1 - u[1]) * sick
        return [
            30_000 * mu - (first + second + mu) * healthy,
            2 * u[0] * latent + sick - 0.5 * failing - (first + second + mu) * treated,
            first * (healthy + treated) - (mu + 0.5 + 2 * u[0] + second) * latent + 0.4 * failing,
            0.1 * failing - (mu + 1) * resistant + second * (healthy + latent + treated),
            0.5 * latent - (mu + 1) * sick,
            resistant - mu * incurable,
        ]

    def rate(self, t, x, u):
        return x[3] + x[5] + weighted([50, 500], u)


class ClampedBeam(Task):
    """Maurer and Mittelmann's beam that buckles between two walls. The straight one is a saddle."""

    start, grid, reference = (0, 0), (1, 200), 344.876

    def motion(self, t, x, u):
        return [sin(x[1]), u[0]]

    def rate(self, t, x, u):
        return u[0] ** 2 + 350 * cos(x[1])

    def walls(self, t, x):
        return between(x[0], -0.05, 0.05) + between(x[1], -1, 1)

    def arrival(self, x):
        return list(x)
