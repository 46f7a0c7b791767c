"""A job that does not fit is refused before it allocates, and one that is accepted fits."""

import subprocess
import sys

import pytest
import torch

import torch_fbsde as fb
from tests.references import double_integrator
from torch_fbsde.sampling import simulator

JOBS = """
import resource, torch, torch_fbsde as fb

class Wide(fb.Dynamics):
    def drift(self, t, x): return -x
    def control_matrix(self, t, x): return x.new_ones(self.state_dim, self.control_dim)
    def diffusion(self, t, x): return 0.01 * x.unsqueeze(-1).expand(*x.shape, 10)

def wide(n, cost=fb.QuadraticCost(1, 1, 1), steps=50):
    return fb.ControlProblem(Wide(n, 10), cost, torch.ones(n), 1.0, 1 / steps)

short, own = fb.systems.pendulum(horizon=0.008), fb.Cost(lambda t, x: x.square().sum(-1))
controller, option = fb.solve(short).controller, fb.systems.hjb100()
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**30,) * 2)
for job in [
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
]:
    try:
        job()
        print("fits")
    except ValueError as error:
        print("refused" if "GB of memory" in str(error) else error)
"""


@pytest.mark.slow
def test_within_a_gigabyte():
    printed = subprocess.check_output([sys.executable, "-c", JOBS], text=True)
    assert printed.splitlines() == ["refused"] * 10 + ["fits"] * 3


@pytest.mark.parametrize("dt", [0.02, 0.1], ids=["compiled", "eager"])
def test_blocks_of_paths_change_no_path(dt, monkeypatch):
    problem = double_integrator(dt=dt)
    whole = fb.simulate(problem, 1, 50)
    monkeypatch.setattr(simulator, "_BLOCK_NUMBERS", 800)
    torch.testing.assert_close(fb.simulate(problem, 1, 50), whole)
