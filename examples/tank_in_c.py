"""Take a tank's level controller from its equations to C, and try it on a truer plant.

The valve moves at a limited rate, its effect arrives after a delay, and the flow follows within a
millisecond. An unknown load drifts, only the level is read, and the tank must not overflow. The
trial needs SciPy and a C compiler.
"""

import ctypes
import math
import subprocess
from collections import deque

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torch_fbsde as fb

PERIOD = 0.1  # of the controller, in seconds
DELAY = 0.2
LAG = 1e-3
LOAD_NOISE = 0.02
SENSOR_NOISE = 0.005
RIM = 1.1


class Tank(fb.Dynamics):
    """The control is the valve's speed, so its limits are a rate limit."""

    def __init__(self):
        super().__init__(5, 1, state_names=["level", "flow", "delay", "valve", "load"])

    def drift(self, t, x, u):
        level, flow, delay, valve, load = x.unbind(-1)
        delayed = 2 * delay - valve  # Padé's approximation of the valve's position DELAY ago
        rates = [
            flow + load - level,
            (delayed - flow) / LAG,
            (valve - delay) * 2 / DELAY,
            u[..., 0],
            torch.zeros_like(load),
        ]
        return torch.stack(rates, -1)

    def diffusion(self, t, x):
        return x.new_tensor([[0], [0], [0], [0], [LOAD_NOISE]])


def off_target(t, x, *, goal):
    return 10 * (x[..., 0] - goal) ** 2


problem = fb.ControlProblem(
    Tank(),
    fb.Cost(off_target, control=2.0),
    x0=[0, 0, 0, 0, 0],
    horizon=math.inf,
    dt=PERIOD,
    discount=0.3,
    control_limits=(-1, 1),
    parameters={"goal": torch.distributions.Uniform(0.0, 1.0)},
    sensor=fb.Sensor(lambda t, x: x[..., :1], SENSOR_NOISE),
    constraints=[fb.StateLimits(upper=[RIM, None, None, None, None])],
)
solution = fb.solve(problem, method=fb.methods.Auto(learn=False))
print(solution, "\nsteps:", solution.problem.integrator)

solution.controller.export("law.c", dtype=torch.float64)
subprocess.run(["cc", "-O1", "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"], check=True)
law = ctypes.CDLL("./law.so").law
law.argtypes = [ctypes.c_double, *[np.ctypeslib.ndpointer(np.float64)] * 4]


def true_plant(t, state, valve, speed, load):
    level, flow = state
    return [flow + load - level, (valve + speed * t - flow) / LAG]


random = np.random.default_rng(0)
memory = np.zeros(solution.controller.memory_size)
speed = np.zeros(1)
state = np.zeros(2)
valve = 0.0
load = 0.0
in_the_pipe = deque([(0.0, 0.0)] * round(DELAY / PERIOD))  # the valve's positions and speeds
goals = [0.3] * 80 + [1.0] * 80 + [0.5] * 80
levels = []
for step, goal in enumerate(goals):
    reading = state[:1] + SENSOR_NOISE * random.normal()
    status = law(step * PERIOD, reading, np.array([goal]), memory, speed)
    assert status == 0
    in_the_pipe.append((valve, speed[0]))
    valve += PERIOD * speed[0]
    load += LOAD_NOISE * math.sqrt(PERIOD) * random.normal()
    arguments = (*in_the_pipe.popleft(), load)
    state = solve_ivp(true_plant, (0, PERIOD), state, "Radau", args=arguments).y[:, -1]
    levels.append(state[0])

for last in (80, 160, 240):
    print(f"goal {goals[last - 1]}: the level settles at {np.mean(levels[last - 20 : last]):.3f}")
print(f"highest level: {max(levels):.3f}, where the rim is {RIM}")
