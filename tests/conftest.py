import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_fbsde as fb
from torch_fbsde._native import Loop

# Tests run in parallel processes, and so do the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def native_runs(monkeypatch):
    """The names of the functions that have run as compiled code."""
    names, bind = set(), Loop.bind

    def spy(loop, *arguments):
        bound = bind(loop, *arguments)
        names.update([loop.function.__name__] * (bound is not None))
        return bound

    monkeypatch.setattr(Loop, "bind", spy)
    return names


@pytest.fixture(scope="session")
def pendulum():
    return fb.solve(fb.systems.pendulum())


@pytest.fixture(scope="session")
def cartpole():
    return fb.solve(fb.systems.cartpole())


@pytest.fixture(scope="session")
def gym_pendulum():
    return fb.solve(fb.systems.gym_pendulum())
