"""Problems from other collections, in their own units, with light noise."""

import math

import torch

import torch_fbsde as fb
from tests.references import EULER, Linear


class RotaryPendulum(fb.Dynamics):
    """With the figures of Quanser's QUBE. State: arm and pole angles, then their rates."""

    pole_mass, pole_length, arm_length, motor, resistance = 0.024, 0.129, 0.085, 0.042, 8.4

    def __init__(self):
        super().__init__(4, 1)
        self.arm_inertia = (0.095 / 3 + self.pole_mass) * self.arm_length**2
        self.pole_inertia = self.pole_mass * self.pole_length**2 / 3
        self.coupling = self.pole_mass * self.pole_length * self.arm_length / 2

    def accelerations(self, pole, on_arm, on_pole):
        turning = self.arm_inertia + self.pole_inertia * pole.sin() ** 2
        shared = self.coupling * pole.cos()
        parts = [self.pole_inertia * on_arm - shared * on_pole, turning * on_pole - shared * on_arm]
        return torch.stack(parts, -1) / (turning * self.pole_inertia - shared**2)[..., None]

    def drift(self, t, x):
        _, pole, arm_rate, pole_rate = x.unbind(-1)
        sin, whirl = pole.sin(), self.pole_inertia * pole.sin() * pole.cos() * arm_rate
        drag = (self.motor**2 / self.resistance + 5e-4) * arm_rate
        on_arm = self.coupling * sin * pole_rate**2 - 2 * whirl * pole_rate - drag
        weight = self.pole_mass * 9.81 * self.pole_length / 2
        on_pole = whirl * arm_rate + weight * sin - 5e-5 * pole_rate
        return torch.cat([x[..., 2:], self.accelerations(pole, on_arm, on_pole)], -1)

    def control_matrix(self, t, x):
        push = self.accelerations(x[..., 1], self.motor / self.resistance, 0.0)
        return torch.cat([torch.zeros_like(push), push], -1)[..., None]

    def diffusion(self, t, x):
        return x.new_tensor([[0, 0], [0, 0], [0.3, 0], [0, 0.3]])


def furuta():
    """A swing-up on 5 V. IPOPT with LQR costs 53.5."""
    cost = fb.QuadraticCost([5, 10, 0.02, 0.02], 0.5, [50, 100, 1, 1])
    return fb.ControlProblem(
        RotaryPendulum(), cost, [0, math.pi, 0, 0], 2.0, 0.005, control_limits=(-5, 5), **EULER
    )


class Epidemic(fb.Dynamics):
    """Susceptible and infected among ten million. The control is the share of contacts cut."""

    def control_matrix(self, t, x):
        return (3e-8 * x.prod(-1, keepdim=True) * x.new_tensor([1, -1]))[..., None]

    def drift(self, t, x):
        return -self.control_matrix(t, x)[..., 0] - x * x.new_tensor([0, 0.1])

    def diffusion(self, t, x):
        return (x * x.new_tensor([0, 0.02]))[..., None]


def epidemic():
    """Keep the infected under 500,000 for 200 days. IPOPT with LQR costs 34.85."""

    def burden(t, x):
        over = x[..., 1] / 5e5 - 1
        return x[..., 1] / 1e7 + 5 * (over + (over**2 + 4e-4).sqrt()) ** 2

    cost = fb.Cost(burden, lambda x: x[..., 1] / 1e5, 2)
    return fb.ControlProblem(
        Epidemic(2, 1), cost, [9.99e6, 1e4], 200, 1, control_limits=(0, 0.8), **EULER
    )


class Car(fb.Dynamics):
    """Position and heading, on a 3 m wheelbase. Controls: speed above `cruise`, and steering."""

    def __init__(self, cruise, noise=(0, 0, 0)):
        super().__init__(3, 2)
        self.cruise, self.noise = cruise, noise

    def step(self, t, x, u, dt):
        way = torch.stack([x[..., 2].cos(), x[..., 2].sin(), u[..., 1].tan() / 3], -1)
        return x + (dt * (self.cruise + u[..., 0]))[..., None] * way

    def diffusion(self, t, x):
        return x.new_tensor(self.noise).diag_embed()


def _change_lanes(car, cost):
    limits = {"lower": [8 - car.cruise, -0.1], "upper": [12 - car.cruise, 0.1]}
    return fb.ControlProblem(car, cost, [0, -2, 0], 10, 0.1, control_limits=limits, **EULER)


def lane_change():
    """python-control's steering example. IPOPT with LQR costs 0.01134."""
    cost = fb.QuadraticCost(0, [0.2, 2], [2, 20, 20], [100, 2, 0])
    return _change_lanes(Car(10, (0.1, 0.05, 0.005)), cost)


def speed_times_steering():
    """At u = 0 the car stands still and cannot steer. IPOPT's plan costs 500.76."""
    return _change_lanes(Car(0), fb.QuadraticCost([0, 0, 0.1], 1, 1000, [100, 2, 0]))


def linear_lane_change(terminal, limits):
    dynamics = Linear([[0, 10], [0, 0]], [[0], [10 / 3]], [[0], [0]])
    cost = fb.QuadraticCost([0, 0.1], 1, terminal)
    return fb.ControlProblem(dynamics, cost, [-4, 0], 10, 0.1, control_limits=limits, **EULER)
