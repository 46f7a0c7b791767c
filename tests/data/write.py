"""Store runs of the installed code: `python -m tests.data.write FOLDER [RUN ...]`.

A run's folder gets its config, an early checkpoint, and its result and metrics. `answers.json` has
what each result answered, and `checkpoint.json` what the checkpoint's best controller cost.
tests/test_released.py holds later code to them.
"""

import contextlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import yaml

import torch_fbsde as fb
from tests.stored_runs import (
    OWN_CODE,
    checkpoint_of,
    config_of,
    controls,
    double,
    load,
    problem_of,
    values_and_z,
)
from torch_fbsde.training import cli
from torch_fbsde.training.callbacks import KeepProgress
from torch_fbsde.training.config import build

PATHS = 3


class Run(NamedTuple):
    system: str  # a choice of conf/system, or else a function of problems.py
    overrides: str = ""
    iteration: int = 0  # of the checkpoint
    forms: tuple[str, ...] = ()  # methods of the solution whose controllers are stored too


STANDALONE = ("standalone",)
SMALL_NETWORK = "method=actor_critic method.width=8 method.paths=256 solver.iterations=4"
SMALL_DOMAIN = "system.dt=0.1 system.horizon=0.5 system.noise=1"
OWN_METHOD = "method=own method._target_=tests.data.problems.Stiffening"
OWN_BASIS = (
    "+basis._target_=torch_fbsde.Concat "
    "+basis._args_=[{_target_:torch_fbsde.Chebyshev},{_target_:tests.data.problems.Cubes}]"
)
LEARNED_BASES = (
    "+basis._target_=torch_fbsde.Concat +basis._args_=[{_target_:torch_fbsde.Chebyshev},"
    "{_target_:torch_fbsde.Fourier,frequencies:2},{_target_:torch_fbsde.MLP,features:4,hidden:[4]}]"
)
NO_LEARNING = "method=auto method.learn=false"
POOR_FIT = "method=girsanov method.exploration=100 solver.iterations=2 basis=chebyshev"
RUNS = {
    "paper": Run("pendulum", "system.dt=0.1", 2, STANDALONE),
    "planned": Run("balancing", forms=STANDALONE),
    "features": Run("balancing", "method=girsanov basis=mlp basis.features=4 basis.hidden=[4]", 1),
    "tracking": Run("cartpole_limited", "system.dt=0.05 system.noise=0.1", 1, STANDALONE),
    "minimising": Run("thrifty", forms=STANDALONE),
    "own-cost": Run("quartic"),
    "refined": Run("balancing", "solver.paths=256", 1),
    "governed": Run("walled", NO_LEARNING),
    "rk4": Run("balancing", "system.integrator=rk4"),
    "aversion": Run("thrifty", "system.risk_aversion=2"),
    "free-horizon": Run("free_horizon"),
    "free-parameter": Run("free_parameter"),
    "constrained": Run("constrained", iteration=1),
    "arriving": Run("arriving"),
    "spline": Run("pendulum_noisy", f"{SMALL_DOMAIN} basis=spline basis.per_axis=8"),
    "radial": Run(
        "pendulum_noisy",
        f"{SMALL_DOMAIN} basis=radial basis.features=16 solver.paths=256",
        1,
    ),
    "penalty": Run("limited_power", "basis=spline basis.per_axis=8"),
    "own-basis": Run("balancing", f"{OWN_BASIS} method=girsanov", 1),
    "learned-bases": Run("balancing", f"{LEARNED_BASES} method=girsanov solver.iterations=3", 1),
    "network": Run("balancing", SMALL_NETWORK, 2, STANDALONE),
    "wide-network": Run("pendulum_limited", f"system.dt=0.2 {SMALL_NETWORK}", 2),
    "own-method": Run("balancing", OWN_METHOD),
    "own-function": Run("balancing", f"{OWN_METHOD} method.as_function=true"),
    "initial-table": Run(
        "pendulum",
        "system.dt=0.1 system.x0=[0.5,0] system.noise=0.01 system.horizon=0.5 "
        f"{POOR_FIT} basis.order=1 solver.initial_control=[-9.791,-6.751,-4.128,-1.656,0.911]",
    ),
    "initial-function": Run(
        "balancing",
        f"{POOR_FIT} basis.order=1 solver.initial_control._partial_=true "
        "solver.initial_control._target_=tests.data.problems.feedback",
    ),
    "plain-numbers": Run("plain_numbers", forms=STANDALONE),
    "told": Run("told", "method=trajectory_optimisation method.operating_points=4"),
    "told-regression": Run("told", "method=girsanov", 1),
    "hidden": Run("hidden", NO_LEARNING),
    "sensed": Run("sensed"),
    "sensed-network": Run("sensed", SMALL_NETWORK, 2),
    "own-sensor": Run("light_and_dark", f"system.dt=0.5 {NO_LEARNING}"),
    "adaptive": Run("adaptive", NO_LEARNING),
    "endless": Run("regulator"),
    "endless-wide": Run("bounded_regulator", "basis=spline basis.per_axis=16"),
    "endless-sensed": Run("sensed", "system.horizon=inf system.discount=3"),
    "stopping": Run("homing", "basis=spline basis.per_axis=16"),
    "stopping-planned": Run("soft_landing", f"system.dt=0.5 {NO_LEARNING}"),
    "mujoco": Run("gym_double_pendulum", "system.horizon=0.5"),
    "mujoco-quaternion": Run("turning_ball"),
    "fbsde": Run("hjb100", "system.dim=4 system.dt=0.25 solver.paths=512 solver.tolerance=0.01"),
    "exercise": Run(
        "max_call", "system.dim=3 system.dates=4 solver.paths=1024 solver.tolerance=0.02"
    ),
    "barrier": Run("down_and_out", "system.dt=0.125 solver.paths=2048 solver.tolerance=0.01"),
    "coupled": Run(
        "coupled_sines", "system.dim=2 system.dt=0.125 solver.paths=512 solver.tolerance=0.01"
    ),
}


def train(name, run, folder):
    """Run the command in the working directory, and copy what is kept to `folder`."""
    system = run.system
    if not (cli.CONFIGS / f"system/{system}.yaml").exists():
        Path("system").mkdir(exist_ok=True)
        Path("system/own.yaml").write_text(yaml.dump({"_target_": f"tests.data.problems.{system}"}))
        system = "own"
    output = Path("runs", name)
    command = ["torch-fbsde", "--config-dir", ".", f"output_dir={output}", "figures=false"]
    with (
        mock.patch.object(sys, "argv", [*command, f"system={system}", *run.overrides.split()]),
        mock.patch.object(KeepProgress, "checkpoints", return_value=[]),  # It then deletes none.
        mock.patch.dict(os.environ),
        contextlib.suppress(SystemExit),  # A run that has not converged has its files too.
    ):
        cli.main()
    folder.mkdir(parents=True)
    checkpoint = output / f"checkpoints/iteration-{run.iteration:06d}.ckpt"
    for path in [checkpoint, output / "config.yaml", output / "metrics.json"]:
        shutil.copy(path, folder)
    for path in output.glob("*.safetensors"):
        shutil.copy(path, folder)


def options_of(folder):
    config = config_of(folder)
    options = {key: build(key, config.get(key)) or None for key in ("basis", "regressor")}
    if config.get("method"):
        options["method"] = build("method", config["method"])
    return options | build("solver", config["solver"])


def store_cost(folder):
    """That of the best controller in a run's checkpoint."""
    module = fb.FBSDEModule(problem_of(folder), **options_of(folder))
    module.on_load_checkpoint(torch.load(checkpoint_of(folder), weights_only=True))
    figures = {"cost": module.solution.cost, "cost_stderr": module.solution.cost_stderr}
    (folder / "checkpoint.json").write_text(json.dumps(figures) + "\n")


def needed_code(path):
    """The fewest arguments with which `fb.load` opens a controller."""
    for count in range(len(OWN_CODE) + 1):
        for needs in itertools.combinations(OWN_CODE, count):
            with contextlib.suppress(ValueError):
                load(path, needs)
                return needs
    raise ValueError(f"{path} does not open with the code of its run.")


def answers_of_controller(path, problem):
    """Along its own paths, with a time before them, and then at their ends past the horizon."""
    needs = needed_code(path)
    controller = load(path, needs)
    grid = controller.times
    if problem.free_horizon:
        problem = problem.replace(horizon=float(grid[-1]))
    design = json.loads(path.with_name("metrics.json").read_text())["design"]
    problem = problem.at(**design) if design else problem
    paths = fb.simulate(problem, controller, PATHS)
    times = problem.times
    table = problem.parameter_table
    told = {name: paths.parameters[name] for name in table.drawn if name not in table.hidden}
    end = float(times[-1])
    dt = float(times[1] - times[0])
    steps = len(times) - 1
    if controller.memory_size:  # A filter is called at every grid time.
        within = [(float(times[step]), step) for step in range(steps)]
        past = [(end + dt * k, steps) for k in range(3)]
    else:
        chosen = sorted({0, 1, steps // 2, steps - 1})
        within = [(float(times[0]) - 1, 0)] + [(float(times[step]), step) for step in chosen]
        within.append((float(times[steps // 2]) + 0.4 * dt, steps // 2))
        past = [(end, steps), (end + 1.5 * dt, steps), (10 * end, steps)]
    if controller.has_end:
        past = past[:1]
    calls = [{"t": t, "x": paths.readings[step].tolist()} for t, step in within + past]
    parameters = {name: value.tolist() for name, value in told.items()}
    if controller.interface and controller.interface.told.size and not told:
        parameters = {
            name: (1.1 * value).tolist()
            for name, value in table.nominal().items()
            if name not in table.hidden
        }
    for call, u in zip(calls, controls(controller, calls, parameters), strict=True):
        call["u"] = u.tolist()
    split = len(within)
    return {
        "needs": needs,
        "parameters": parameters,
        "within": calls[:split],
        "past_the_horizon": calls[split:],
    }


def answers_of_value(path, problem):
    """At the states of a few paths under no control."""
    value = fb.load(path)
    states = fb.simulate(problem, 0, PATHS).states
    calls = [{"t": float(problem.times[k]), "x": states[k].tolist()} for k in (0, 1, -1)]
    return [call | {"value": value(call["t"], double(call["x"])).tolist()} for call in calls]


def answers_of_equation(path, equation):
    """Along fresh paths, and at states far beyond them."""
    solution = fb.load(path, equation=equation)
    times, x = solution.sample(PATHS)[:2]
    steps = len(times) - 1
    spread = solution.sample(256).x[-1].std(0)
    chosen = sorted({0, 1, steps // 2, steps})
    near = [{"t": float(times[step]), "x": x[step].tolist()} for step in chosen]
    near.append({"t": float(times[1:3].mean()), "x": x[1].tolist()})
    distant = equation.x0 + torch.tensor([[8.0], [20.0]]) * spread
    far = [{"t": float(times[step]), "x": distant.tolist()} for step in (0, steps // 2)]
    for call in near + far:
        value, z = values_and_z(solution, call, extrapolate=True)
        call.update(value=value.tolist(), z=z.tolist())
    return {"near": near, "far": far}


def store(name, folder):
    run = RUNS[name]
    train(name, run, folder)
    problem = problem_of(folder)
    if isinstance(problem, fb.FBSDE):
        path = folder / "solution.safetensors"
        answers = {path.name: answers_of_equation(path, problem)}
    else:
        solution = fb.solve(problem, **options_of(folder)) if run.forms else None
        for form in run.forms:
            getattr(solution, form)().save(folder / f"{form}.safetensors")
        files = sorted(folder.glob("*.safetensors"))
        answers = {
            path.name: answers_of_value(path, problem)
            if path.stem == "value"
            else answers_of_controller(path, problem)
            for path in files
        }
        store_cost(folder)
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    print(f"The code is {Path(fb.__file__).resolve().parent}, with the configs {cli.CONFIGS}.")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for each in sys.argv[2:] or RUNS:
            store(each, target / each)
