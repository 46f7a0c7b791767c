"""The built-in systems against conservation policies, with energies written from their geometry."""

import pytest
import torch

from tests.references import double, randn
from torch_fbsde import systems

G = 9.81


def integrate(dynamics, x, u, dt, duration=0.5):
    t, dt, u = double(0), double(dt), double(u)
    for _ in range(round(duration / float(dt))):
        x = dynamics.step(t, x, u, dt)
    return x


def pendulum_energy(x):
    return (0.5 * x[1] ** 2 + G * x[0].cos())[None]


def cartpole_invariants(x):
    across, up = x[2] - 0.5 * x[1].cos() * x[3], -0.5 * x[1].sin() * x[3]
    energy = 0.5 * x[2] ** 2 + 0.05 * (across**2 + up**2) + 0.1 * G * 0.5 * x[1].cos()
    return torch.stack([energy, x[2] + 0.1 * across])


def acrobot_energy(x):
    angles, rates = x[:2].cumsum(0), x[2:].cumsum(0)
    tips = rates * torch.stack([angles.cos(), -angles.sin()])
    kinetic = (
        0.5 * ((tips[:, 0] / 2) ** 2 + (tips[:, 0] + tips[:, 1] / 2) ** 2).sum()
        + (rates**2).sum() / 24
    )
    return (kinetic + G * (1.5 * angles[0].cos() + 0.5 * angles[1].cos()))[None]


def quadrotor_invariants(x):
    """In free fall: energy, and angular momentum in the world's frame."""
    momentum = double([0.01, 0.02, 0.03]) * x[9:]
    energy = 0.5 * x[6:9] @ x[6:9] + G * x[2] + 0.5 * momentum @ x[9:]
    for axis, angle in enumerate(x[3:6]):
        generator = torch.linalg.cross(torch.eye(3)[axis].expand(3, 3), torch.eye(3)).T.double()
        momentum = torch.linalg.matrix_exp(angle * generator) @ momentum
    return torch.cat([energy[None], momentum])


@pytest.mark.parametrize(
    "dynamics, invariants, u",
    [
        (systems.Pendulum(damping=0), pendulum_energy, [0]),
        (systems.CartPole(), cartpole_invariants, [0]),
        (systems.Acrobot(), acrobot_energy, [0]),
        (systems.Quadrotor(inertia=[0.01, 0.02, 0.03]), quadrotor_invariants, [-G / 4] * 4),
    ],
)
def test_invariants_drift_in_proportion_to_the_step(dynamics, invariants, u):
    x = 0.5 * randn(dynamics.state_dim)
    coarse, fine = (
        (invariants(integrate(dynamics, x, u, dt)) - invariants(x)).abs() for dt in (2e-3, 2e-4)
    )
    assert (fine < 0.13 * coarse).all()


@pytest.mark.parametrize(
    "dynamics, energy, driven",
    [
        (systems.Pendulum(damping=0), pendulum_energy, 1),
        (systems.CartPole(), cartpole_invariants, 2),
        (systems.Acrobot(), acrobot_energy, 3),
    ],
)
def test_power_is_force_times_speed(dynamics, energy, driven):
    x = randn(dynamics.state_dim)
    slope = torch.autograd.functional.jacobian(energy, x)[0]
    torch.testing.assert_close(slope @ dynamics.control_matrix(double(0), x)[:, 0], x[driven])


def test_quadrotor_hovers_and_tilts_towards_its_weak_rotor():
    rest = torch.zeros(12, dtype=torch.float64)
    assert not integrate(systems.Quadrotor(), rest, [0] * 4, 0.01).any()
    assert integrate(systems.Quadrotor(), rest, [-0.1, 0, 0.1, 0], 0.01)[0] > 0


def test_unicycle_drives_a_circle():
    x = integrate(systems.Unicycle(), double([0, 0, 0, 2]), [4, 0], 2e-4)
    assert float((x[:2] - double([0, 0.5])).norm()) == pytest.approx(0.5, abs=1e-3)
