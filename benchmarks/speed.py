"""Overheads, and how time and memory grow."""

from __future__ import annotations

import functools
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_fbsde as fb
from benchmarks.measure import in_turn, median_and_span, one_thread, peak_megabytes, python, table
from benchmarks.peers import plain_loop
from torch_fbsde.api.solve import start
from torch_fbsde.methods.built_in import Options

_ONE_PASS = {"method": fb.methods.Girsanov(target="published")}
_TIMED = "import time, {0}; began = time.perf_counter(); {1}; print(time.perf_counter() - began)"


def _first_iteration(paths: int, dt: float = 0.004) -> Any:
    return start(fb.systems.pendulum(dt=dt), Options(paths=paths, **_ONE_PASS)).step()


def overheads() -> None:
    """One iteration, imports and the script."""
    row = table("Work", "Time", "Compared with", "Its time", "Ratio")

    def compare(label: str, ours: Any, against: str, peer: Any, repeats: int) -> None:
        first, second = in_turn(ours, peer, repeats=repeats)
        row(label, first, against, second, first.median / second.median)

    with one_thread():
        compare(
            "One paper-size pendulum iteration, one core",
            lambda: _first_iteration(2000),
            "the plain PyTorch loop",
            plain_loop.iteration,
            9,
        )
    with tempfile.TemporaryDirectory() as folder:
        script = ("scripts/train.py", "figures=false", "overwrite=true", f"output_dir={folder}")
        compare(
            "The training script, without figures",
            lambda: python(*script),
            "importing Lightning and Hydra",
            lambda: python("-c", "import lightning, hydra"),
            5,
        )
        code = (
            "import time; a = time.perf_counter(); import torch; b = time.perf_counter(); "
            "import torch_fbsde; print(time.perf_counter() - b, b - a)"
        )
        caching = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        runs = [list(map(float, python("-c", code, env=caching).split())) for _ in range(5)]
        ours, base = torch.tensor(runs).median(0).values.tolist()
        row(
            "`import torch_fbsde`, after torch",
            f"{1e3 * ours:.0f} ms",
            "`import torch`",
            f"{1e3 * base:.0f} ms",
            ours / base,
        )


def first_solves() -> None:
    """The first solve in a process, beside IPOPT + LQR's first building and solving."""
    row = table("System", "Time", "Peer's time", "Ratio", "With an empty cache", "Not compiled")

    def seconds(call: str, system: str, **variables: str) -> float:
        imports = "torch_fbsde as fb, benchmarks.peers.ipopt as ipopt"
        code = _TIMED.format(imports, f"{call}(fb.systems.{system})")
        return float(python("-c", code, env=os.environ | variables))

    def once(system: str) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            empty, filled = (seconds("fb.solve", system, TORCH_FBSDE_CACHE=cache) for _ in range(2))
        eager = seconds("fb.solve", system, TORCH_FBSDE_NATIVE="0")
        return [filled, seconds("ipopt.plan", system), empty, eager]

    for system in ("pendulum()", "cartpole()", "quadrotor()", "pendulum(dt=0.04)"):
        medians = torch.tensor([once(system) for _ in range(3)]).median(0).values.tolist()
        ours, peer, *others = (f"{median:.2f} s" for median in medians)
        row(f"`{system}`", ours, peer, medians[0] / medians[1], *others)


class Chain(fb.Dynamics):
    """Pendulums joined by springs, with a motor on every second one."""

    def __init__(self, links: int) -> None:
        super().__init__(2 * links, (links + 1) // 2)
        self.motors = torch.eye(2 * links)[:, links::2]

    def drift(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        angle, speed = x.chunk(2, -1)
        return torch.cat(
            [speed, angle.roll(1, -1) + angle.roll(-1, -1) - 2 * angle - angle.sin()], -1
        )

    def control_matrix(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return self.motors

    def diffusion(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return 0.1 * self.motors


def chain(dim: int) -> fb.ControlProblem:
    x0 = torch.cat([torch.linspace(2, 0, dim // 2), torch.zeros(dim // 2)])
    return fb.ControlProblem(
        Chain(dim // 2), fb.QuadraticCost(1, 1, 1), x0, 2.0, 0.02, integrator="euler"
    )


def growth() -> None:
    """With paths, steps and the number of states."""
    row = table("One pendulum iteration", "Time", "Ratio", "MB", "Ratio")
    sizes = [(2000, 0.004), (20_000, 0.004), (2000, 0.0004)]
    timings = in_turn(*(functools.partial(_first_iteration, *size) for size in sizes), repeats=5)
    memory = [
        peak_megabytes(f"speed._first_iteration{size}", "from benchmarks import speed")
        for size in sizes
    ]
    for (paths, dt), timing, megabytes in zip(sizes, timings, memory, strict=True):
        row(
            f"{paths:,} paths, {2 / dt:,.0f} steps",
            timing,
            timing.median / timings[0].median,
            round(megabytes),
            megabytes / memory[0],
        )
    row = table("States in a chain of pendulums, 100 steps", "Time", "Ratio to the row above", "MB")
    dims = (2, 4, 8, 16, 32, 64)
    timings = in_turn(*(functools.partial(fb.solve, chain(dim)) for dim in dims), repeats=3)
    for k, (dim, timing) in enumerate(zip(dims, timings, strict=True)):
        row(
            dim,
            timing,
            timing.median / timings[k - 1].median if k else "",
            round(peak_megabytes(f"fb.solve(speed.chain({dim}))", "from benchmarks import speed")),
        )


@one_thread()
def million() -> None:
    """One iteration on a million paths."""
    (timing,) = in_turn(
        lambda: peak_megabytes("speed._first_iteration(10**6)", "from benchmarks import speed"),
        warm=False,
    )
    table("One pendulum iteration", "Time", "MB")("1,000,000 paths", timing, round(timing.result))


_JOBS = {
    "actor-critic, 65,536 paths": (
        ["system=cart_storm", "method=actor_critic", "solver.paths=65536"],
        range(1, 4),
    ),
    "30,000-path cart-pole": (
        ["experiment=paper_cartpole", "solver.paths=30000", "method.first_samples=0"],
        range(2),
    ),
    "learnable basis, 32,768 paths": (
        ["system.dt=0.01", "system.noise=3", "method=girsanov", "basis=mlp", "solver.paths=32768"],
        range(2),
    ),
}


def _iteration(name: str, count: int) -> tuple[float, float, float]:
    """The seconds of one in a job on `count` processes, and the last one's calls and bytes."""
    job, timed = _JOBS[name]
    with tempfile.TemporaryDirectory() as folder:
        python(
            "scripts/train.py",
            *job,
            f"solver.iterations={timed.stop}",
            "figures=false",
            f"output_dir={folder}",
            *["trainer=ddp"] * (count - 1),
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            codes=(0, 1),  # The learning is cut short.
        )
        events = EventAccumulator(f"{folder}/tensorboard").Reload()
    first, last = (events.Scalars("cost/mean")[k] for k in (timed[0], timed[-1]))
    calls, sent = (
        events.Scalars(f"traffic/{kind}")[-1].value if count > 1 else 0
        for kind in ("calls", "bytes")
    )
    return (last.wall_time - first.wall_time) / (last.step - first.step), calls, sent


def processes() -> None:
    """DDP at one thread per process, timed between iterations, in three runs."""
    row = table(
        "Job",
        "Seconds per iteration",
        "On two processes",
        "Speed-up",
        "Speed-up of two separate runs",
        "Collective calls",
        "kB sent per process",
    )
    for name in _JOBS:
        alone, shared, both = list[float](), list[float](), list[float]()
        for _ in range(3):
            alone.append(_iteration(name, 1)[0])
            seconds, calls, sent = _iteration(name, 2)
            shared.append(seconds)
            with ThreadPoolExecutor(2) as pool:
                runs = pool.map(_iteration, [name] * 2, [1, 1])
                both.append(sum(alone[-1] / run[0] for run in runs))
        gains = [one / two for one, two in zip(alone, shared, strict=True)]
        figures = map(median_and_span, (alone, shared, gains, both))
        row(name, *figures, round(calls), round(sent / 1000))
