"""The user's code of the stored runs. Their configs name it, so what it computes must stay."""

import math
from dataclasses import dataclass

import torch
from torch.distributions import Uniform

import torch_fbsde as fb

FLOATING_BALL = """
<mujoco>
  <option timestep="0.05" gravity="0 0 0"/>
  <worldbody>
    <body name="ball">
      <joint name="turn" type="ball"/>
      <geom size="0.5" mass="1"/>
    </body>
  </worldbody>
  <actuator>
    <motor joint="turn" gear="1 0 0"/>
    <motor joint="turn" gear="0 1 0"/>
    <motor joint="turn" gear="0 0 1"/>
  </actuator>
</mujoco>
"""


class Walker(fb.Dynamics):
    def __init__(self):
        super().__init__(state_dim=1, control_dim=1)

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x):
        return x.new_full((1, 1), 0.5)


class Cart(fb.Dynamics):
    def __init__(self):
        super().__init__(state_dim=2, control_dim=1)

    def drift(self, t, x, u, *, mass):
        return torch.stack([x[..., 1], u[..., 0] / mass], -1)

    def diffusion(self, t, x):
        return x.new_tensor([[0.0], [0.3]])


class Cubes(torch.nn.Module):
    def forward(self, z):
        return z**3


def feedback(t, x):
    return -16 * x[..., :1] - 5 * x[..., 1:]


@dataclass
class Stiffening(fb.methods.Method):
    """Raises the gains of a linear feedback, which it returns as such or as a function."""

    as_function: bool = False

    def init(self, problem, start):
        return {"share": 0.25}

    def step(self, problem, state, seed):
        share = state["share"] + 0.25
        return fb.methods.Step({"share": share}, share >= 1, {})

    def policy(self, problem, state):
        if self.as_function:
            return lambda t, x: state["share"] * feedback(t, x)
        return fb.methods.LinearFeedback(state["share"] * torch.tensor([[-16.0, -5.0]]))


def balancing(**changes):
    """A pendulum that starts near the top."""
    cost = fb.QuadraticCost(state=[10, 1], control=0.1, terminal=[10, 1])
    settings = {"cost": cost, "x0": [0.5, 0], "horizon": 1.0, "dt": 0.1}
    return fb.ControlProblem(fb.systems.Pendulum(noise=0.2), **settings | changes)


def constrained(**changes):
    return balancing(constraints=[fb.StateLimits(lower=[None, -0.5], risk=0.05)], **changes)


def limited_power():
    power = fb.Constraint(lambda t, x, u: u[..., 0] * x[..., 1] - 4, risk=0.05)
    return balancing(constraints=[power], domain=([-1, -2], [1, 2]), horizon=0.5)


def arriving():
    arrival = fb.TerminalConstraint(lambda x: x, equal=True)
    return balancing(constraints=[arrival]).replace(dynamics=fb.systems.Pendulum(noise=0))


def thrifty(**changes):
    return balancing(cost=fb.QuadraticCost(state=[10, 1], control=0.1, fuel=[0.1]), **changes)


def quartic():
    def running(t, x, u):
        return 10 * x.square().sum(-1) + 0.1 * u[..., 0] ** 2 + 0.001 * u[..., 0] ** 4

    return balancing(cost=fb.Cost(running))


def free_horizon():
    cost = fb.QuadraticCost(state=5, control=1, terminal=50, target=[2.5, 0])
    return balancing(cost=cost, x0=[3.14, 0], horizon=fb.Free(0.8, 0.2, 9), dt=None, steps=10)


def _distance(t, x, *, goal):
    return (x[..., 0] - goal) ** 2


def _cart(goal, mass, **changes):
    settings = {"cost": fb.Cost(_distance, control=0.1), "x0": [0, 0], "horizon": 1.6, "dt": 0.2}
    parameters = {"goal": goal, "mass": mass}
    return fb.ControlProblem(Cart(), parameters=parameters, **settings | changes)


def _position():
    return fb.Sensor(lambda t, x: x[..., :1], noise=0.1)


def plain_numbers():
    return _cart(1.0, 1.0)


def told():
    return _cart(Uniform(-2.0, 2.0), Uniform(0.8, 1.2))


def walled():
    """A change of its goal needs a governor."""
    cost = fb.Cost(_distance, control=0.002)
    limits = {"control_limits": (-2, 2), "constraints": [fb.StateLimits(upper=[1.2, None])]}
    return _cart(Uniform(0.0, 1.0), 1.0, cost=cost, horizon=4.0, **limits)


def hidden():
    return _cart(1.0, fb.Hidden(Uniform(0.8, 1.2)))


def sensed(**changes):
    return _cart(Uniform(-2.0, 2.0), 1.0, sensor=_position(), **changes)


def adaptive():
    return _cart(1.0, fb.Hidden(Uniform(0.8, 1.2)), sensor=_position())


def free_parameter():
    def terminal(x, *, mass):
        return 0.2 / mass + 0 * x[..., 0]

    return _cart(1.0, fb.Free(1.0, 0.2, 5.0), cost=fb.Cost(_distance, terminal, control=0.1))


def regulator():
    return fb.ControlProblem(Walker(), fb.QuadraticCost(1, 1), [1.0], math.inf, 0.2, discount=1)


def bounded_regulator():
    return regulator().replace(control_limits=(-0.5, 0.5))


def homing():
    hurry = fb.Cost(running=lambda t, x: torch.ones_like(t), control=1)
    return fb.ControlProblem(Walker(), hurry, [1.0], 2.0, 0.2, stop=lambda t, x: x[..., 0])


def turning_ball():
    import mujoco

    model = mujoco.MjModel.from_xml_string(FLOATING_BALL)
    ball = fb.systems.MuJoCo(model, 2, noise=0.01, parameters={"damping": "joint.turn.damping"})

    def running(t, x):
        return x[..., 1:].square().sum(-1)

    x0 = [math.cos(0.3), math.sin(0.3), 0, 0, 0, 0, 0]
    cost = fb.Cost(running, control=0.1)
    return fb.ControlProblem(ball, cost, x0, 0.8, parameters={"damping": [0.1, 0.1, 0.1]})
