"""Read a stored run: a folder of tests/data, with a config, a checkpoint, a result and metrics."""

import torch
import yaml

import torch_fbsde as fb
from tests.data.problems import feedback
from torch_fbsde.training.config import build

OWN_CODE = ("dynamics", "cost", "constraints", "sensor", "basis", "initial_control")


def config_of(run):
    return yaml.safe_load((run / "config.yaml").read_text())


def problem_of(run):
    return build("system", config_of(run)["system"])


def checkpoint_of(run):
    return next(run.glob("*.ckpt"))


def load(path, needs):
    """The controller in `path`, given those parts of `OWN_CODE` that it `needs`."""
    problem = problem_of(path.parent)
    code = {
        "dynamics": problem.dynamics,
        "cost": problem.cost,
        "constraints": problem.constraints,
        "sensor": problem.sensor,
        "basis": build("basis", config_of(path.parent)["basis"]) or None,
        "initial_control": feedback,
    }
    return fb.load(path, **{name: code[name] for name in needs})


def double(numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def controls(controller, calls, parameters):
    """Its answers to the `calls` of one batch of episodes, in turn."""
    act = controller.start(**{name: double(value) for name, value in parameters.items()})
    return [act(call["t"], double(call["x"])) for call in calls]


def values_and_z(solution, call, extrapolate=False):
    t = call["t"]
    x = double(call["x"])
    return solution.value(t, x, extrapolate=extrapolate), solution.z(t, x, extrapolate=extrapolate)
