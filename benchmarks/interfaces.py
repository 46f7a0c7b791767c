"""Each feature through each interface that users call, beside a plain baseline.

A cell has the ratio for a small input, and then that for one ten times as large.
"""

from __future__ import annotations

import functools
import itertools
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import nn

import torch_fbsde as fb
from benchmarks.measure import in_turn, one_thread, python, table
from torch_fbsde import systems

_CALLS = 200  # in a timed run of one small call
_WARM = 100
_PATHS = 1000


def _features() -> dict[str, Callable[[], fb.Solution]]:
    def solved(problem: fb.ControlProblem, **options: Any) -> Callable[[], fb.Solution]:
        return functools.partial(fb.solve, problem, progress=False, **options)

    cart = systems.cartpole(dt=0.02)
    swing = systems.pendulum(dt=0.02)
    return {
        "plain": solved(cart),
        "rk4": solved(cart.replace(integrator="rk4")),
        "domain": solved(systems.pendulum_noisy(dt=0.04)),
        "stop": solved(systems.soft_landing()),
        "network": solved(swing, method=fb.methods.ActorCritic(), iterations=2),
        "parameters": solved(systems.reach(), method=fb.methods.Auto(learn=False)),
        "sensor": solved(swing.replace(sensor=fb.Sensor(lambda t, x: x[..., :1], 0.05))),
        "jumps": solved(systems.crashes()),
    }


def _network() -> nn.Module:
    layers = nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    return nn.Sequential(*layers).double().requires_grad_(False)


def _ratio(ours: Callable[[], Any], theirs: Callable[[], Any], calls: int = _CALLS) -> float:
    def repeated(function: Callable[[], Any], count: int) -> Callable[[], Any]:
        return lambda: [function() for _ in range(count)]

    repeated(ours, min(calls, _WARM))()
    first, second = in_turn(repeated(ours, calls), repeated(theirs, calls), repeats=3, warm=False)
    return first.median / second.median


def _forward(batch: int) -> Callable[[], Any]:
    return functools.partial(_network(), torch.ones(batch, 4, dtype=torch.float64).squeeze(0))


def _call(solution: fb.Solution, batch: int) -> float:
    problem = solution.problem
    paths = fb.simulate(problem, solution.controller, batch)
    y = paths.readings[0].squeeze(0)
    told = {name: each.squeeze(0) for name, each in paths.parameters.items()}
    if not problem.sensor:
        return _ratio(lambda: solution.controller(0.0, y, **told), _forward(batch))
    act = solution.controller.start()
    times = itertools.count(0.0, float(problem.times[1]))
    return _ratio(lambda: act(next(times), y), _forward(batch))


def _predict(solution: fb.Solution, batch: int) -> float:
    observation = np.tile(fb.rl.make_env(solution.problem).reset(seed=0)[0], (batch, 1))
    policy = fb.rl.Policy(solution.controller)
    calls = max(3, _CALLS // batch)
    return _ratio(lambda: policy.predict(observation, episode_start=True), _forward(batch), calls)


def _stepper(env: gymnasium.Env) -> Callable[[], None]:
    action = np.zeros(env.action_space.shape, np.float32)
    env.reset(seed=0)

    def step() -> None:
        if any(env.step(action)[2:4]):
            env.reset()

    return step


def _step(solution: fb.Solution) -> float:
    return _ratio(*map(_stepper, (fb.rl.make_env(solution.problem), gymnasium.make("Pendulum-v1"))))


def _vector_step(solution: fb.Solution) -> float:
    """That of many environments, over one step of one of Gymnasium's."""
    env = fb.rl.make_env(solution.problem, num_envs=_PATHS)
    env.reset(seed=0)
    step = functools.partial(env.step, np.zeros(env.action_space.shape))
    return _ratio(step, _stepper(gymnasium.make("Pendulum-v1")))


def _paths(function: Callable[..., Any], solution: fb.Solution, paths: int) -> float:
    """Beside one call of the network for each step."""
    forward = _forward(paths)
    return _ratio(
        lambda: function(solution.problem, solution.controller, paths),
        lambda: [forward() for _ in solution.problem.times[1:]],
        1,
    )


def _files(solution: fb.Solution, folder: Path) -> list[float]:
    """Loading, and each export, beside the same for the network."""
    problem = solution.problem
    controller = solution.controller
    network = _network()
    example = (torch.ones(2, 4, dtype=torch.float64),)
    controller.save(folder / "ours")
    torch.save(network.state_dict(), folder / "theirs")
    code = {"cost": problem.cost, "sensor": problem.sensor, "jumps": problem.jumps}

    def exported() -> None:
        torch.export.save(torch.export.export(network, example), folder / "theirs.pt2")

    loads = _ratio(
        lambda: fb.load(folder / "ours", problem.dynamics, **code),
        lambda: torch.load(folder / "theirs"),
        1,
    )
    exported()
    ours = (functools.partial(controller.export, folder / f"law.{k}") for k in ("c", "pt2", "onnx"))
    theirs, *times = in_turn(exported, *ours, warm=False)
    return [loads, *(each.median / theirs.median for each in times)]


def _pair(measure: Callable[[int], float], size: int) -> str:
    return ", ".join(f"{measure(each):.3g}" for each in (size, 10 * size))


def _grids() -> None:
    row = table("Steps", "Time / that with 40 steps")
    for steps in (4, 10, 24, 39, 400):
        solves = (
            functools.partial(fb.solve, systems.pendulum(dt=2 / count), progress=False)
            for count in (steps, 40)
        )
        row(steps, _ratio(*solves, 1))


def _command_line(folder: Path) -> None:
    row = table("Steps", "Time / that of importing Lightning")
    for steps in (50, 500):
        arguments = "system=pendulum", f"system.dt={2 / steps}", f"output_dir={folder / str(steps)}"
        ours, theirs = in_turn(
            functools.partial(python, "-m", "torch_fbsde", *arguments),
            functools.partial(python, "-c", "import lightning"),
            warm=False,
        )
        row(steps, ours.median / theirs.median)


@one_thread()
def calls() -> None:
    """Controllers, policies, environments and simulations, beside a small network."""
    warnings.simplefilter("ignore")
    row = table(
        *(
            "Feature",
            "A call on 1, 10 states",
            "`predict` on 1, 10",
            "`predict` on 1,000, 10,000",
            "`env.step`",
        ),
        "`env.step` of 1,000",
        *("`evaluate` on 1,000, 10,000 paths", "`simulate` on as many"),
    )
    for name, solve in _features().items():
        solution = solve()
        predict = functools.partial(_predict, solution)
        row(
            name,
            _pair(functools.partial(_call, solution), 1),
            _pair(predict, 1),
            _pair(predict, _PATHS),
            _step(solution),
            _vector_step(solution),
            *(
                _pair(functools.partial(_paths, f, solution), _PATHS)
                for f in (fb.evaluate, fb.simulate)
            ),
        )


@one_thread()
def interfaces() -> None:
    """Files, exports, short and long grids, and the command line."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        row = table("Feature", "`load`", "Export to C", "to `.pt2`", "to ONNX")
        for name, solve in _features().items():
            row(name, *_files(solve(), Path(folder)))
        _grids()
        _command_line(Path(folder))


@one_thread()
def many() -> None:
    """`solve_many` on two workers, over the same solves in turn."""
    problems = [systems.pendulum_limited(mass=0.9 + 0.01 * k) for k in range(16)]
    fb.solve(problems[0], progress=False)  # It fills the cache of compiled code.

    def pooled() -> None:
        with ProcessPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            fb.solve_many(problems, executor=pool)

    alone, shared = in_turn(functools.partial(fb.solve_many, problems), pooled, warm=False)
    table("In turn", "On two workers", "Gain")(alone, shared, alone.median / shared.median)
