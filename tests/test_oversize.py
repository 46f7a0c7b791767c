"""A job that does not fit is refused before it allocates, and one that is accepted fits."""

import os
import subprocess
import sys

import pytest
import torch

import torch_fbsde as fb
from tests.references import EULER, double_integrator
from torch_fbsde.models.choose import model_of
from torch_fbsde.models.scales import measure
from torch_fbsde.planning import derivatives
from torch_fbsde.planning.program import Program

JOBS = """
import resource, sys, torch, torch_fbsde as fb

class Wide(fb.Dynamics):
    def drift(self, t, x): return -x
    def control_matrix(self, t, x): return x.new_ones(self.state_dim, self.control_dim)
    def diffusion(self, t, x): return 0.01 * x.unsqueeze(-1).expand(*x.shape, 10)

class Leaky(fb.Dynamics):
    def drift(self, t, x, u, *, leaks=torch.ones(1)):
        return u.tanh().mean(-1, keepdim=True) - leaks.mean(-1, keepdim=True) * x
    def diffusion(self, t, x): return x.new_full((1, 1), 0.1)

def wide(n, cost=fb.QuadraticCost(1, 1, 1), steps=50, **options):
    return fb.ControlProblem(Wide(n, 10), cost, torch.ones(n), 1.0, 1 / steps, **options)

def leaky(m=1, steps=50, **options):
    return fb.ControlProblem(Leaky(1, m), fb.QuadraticCost(1, 1), [1.0], 1.0, 1 / steps, **options)

def copies(k):
    return lambda t, x: x[..., :1].expand(*x.shape[:-1], k)

def walls(k):
    return [fb.Constraint(lambda t, x, u: copies(k)(t, x) - 5)]

local = fb.methods.Auto(learn=False)
leaks = torch.distributions.Uniform(torch.ones(1000), 2 * torch.ones(1000))

short, own = fb.systems.pendulum(horizon=0.008), fb.Cost(lambda t, x: x.square().sum(-1))
controller, option = fb.solve(short).controller, fb.systems.hjb100()
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**30,) * 2)
paths_and_states = [
    lambda: wide(100_000),
    lambda: fb.solve(wide(2000)),
    lambda: fb.solve(wide(500)),
    lambda: fb.solve(wide(300, own)),
    lambda: fb.Replanner(wide(2000)),
    lambda: fb.rl.make_env(wide(2000)),
    lambda: fb.evaluate(short, 0, 10**8),
    lambda: fb.evaluate(wide(1000), 0, 10**6),
    lambda: fb.simulate(short, 0, 10**7),
    lambda: fb.solve(option, paths=10**8),
    lambda: fb.evaluate(short, controller, 3 * 10**6),
    lambda: fb.simulate(short, controller, 10**6),
    lambda: fb.evaluate(wide(1000, steps=2), 0, 10**4),
]
other_sizes = [
    lambda: fb.solve(wide(200, sensor=fb.Sensor(copies(100), 0.1))),
    lambda: fb.solve(wide(400, stop=lambda t, x: x[..., 0])),
    lambda: fb.solve(leaky(sensor=fb.Sensor(copies(5000), 0.1))),
    lambda: fb.solve(leaky(parameters={"leaks": leaks})),
    lambda: fb.solve(leaky(constraints=walls(10_000))),
    lambda: fb.solve(short, method=fb.methods.ActorCritic(width=10_000)),
    lambda: fb.solve(short, method=fb.methods.ActorCritic(batch_size=10**8)),
    lambda: fb.solve(leaky(steps=10, constraints=walls(1000))),
    lambda: fb.solve(leaky(steps=2, sensor=fb.Sensor(copies(80), 0.1))),
    lambda: fb.solve(leaky(110, steps=2), method=local, iterations=1, time_limit=1e-3),
]
for job in globals()[sys.argv[1]]:
    try:
        job()
        print("fits")
    except ValueError as error:
        print("refused" if "GB of memory" in str(error) else error)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("jobs", "refused"), [("paths_and_states", 10), ("other_sizes", 7)])
def test_within_a_gigabyte(jobs, refused):
    # Otherwise glibc keeps a varying part of what one job has freed, which counts against the next.
    env = os.environ | {"MALLOC_MMAP_THRESHOLD_": str(2**20)}
    printed = subprocess.check_output([sys.executable, "-c", JOBS, jobs], text=True, env=env)
    assert printed.splitlines() == ["refused"] * refused + ["fits"] * 3


@pytest.mark.parametrize("allocate", [torch.empty, bytearray], ids=["torch", "python"])
def test_the_allocators_error_becomes_a_refusal(allocate):
    class Greedy(fb.methods.Method):
        def init(self, problem, start):
            allocate(2**60)

        def step(self, problem, state, seed):
            raise AssertionError

        def policy(self, problem, state):
            raise AssertionError

    with pytest.raises(ValueError, match=r"ran out of memory.*Lower paths"):
        fb.solve(double_integrator(), method=Greedy())


@pytest.mark.parametrize("numbers", [10**9, 5000], ids=["whole", "in pieces"])
def test_second_differences_in_many_dimensions(numbers, monkeypatch):
    """Against autograd."""
    monkeypatch.setattr(derivatives, "_MOST_NUMBERS", numbers)
    n = 30

    class Drifting(fb.Dynamics):
        def drift(self, t, x, u):
            return u - x

        def diffusion(self, t, x):
            return x.new_zeros(n, 1)

    def terminal(x):
        return (x * x.roll(1, -1)).sin().abs().sum(-1)  # Its kinks call for differences.

    x0 = torch.linspace(0.5, 1, n, dtype=torch.float64)
    cost = fb.Cost(terminal=terminal, control=1.0)
    model = model_of(fb.ControlProblem(Drifting(n, 1), cost, x0, 1.0, 0.5, **EULER))
    program = Program(model, measure(model))
    assert not program.derivatives.is_exact
    z = program.scaled(x0.expand(3, -1), x0.new_zeros(2, 1)).unsqueeze(1)
    weights = torch.nn.functional.one_hot(torch.zeros(3, 1).long(), 1 + n).double()
    found = program.derivatives.expand(program, z, weights).curvatures[-1, 0, :n, :n]
    units = program.scales.state
    hessian = torch.autograd.functional.hessian(terminal, x0)
    expected = hessian * units.outer(units) / program.scales.cost
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 * expected.abs().max())


@pytest.mark.filterwarnings("ignore::torch_fbsde.ConvergenceWarning")
def test_blocks_of_samples_change_no_fit(monkeypatch):
    problem = double_integrator(dt=0.25).replace(discount=0.1)
    method = fb.methods.Girsanov(paths=200, iterations=1)
    whole = fb.solve(problem, method=method).history[-1]["value"]
    monkeypatch.setattr("torch_fbsde.models.budget._BLOCK_NUMBERS", 50_000)
    assert fb.solve(problem, method=method).history[-1]["value"] == pytest.approx(whole)


@pytest.mark.parametrize("dt", [0.02, 0.1], ids=["compiled", "eager"])
def test_blocks_of_paths_change_no_path(dt, monkeypatch):
    problem = double_integrator(dt=dt)
    whole = fb.simulate(problem, 1, 50)
    monkeypatch.setattr("torch_fbsde.models.budget._BLOCK_NUMBERS", 800)
    torch.testing.assert_close(fb.simulate(problem, 1, 50), whole)
