"""Every benchmark problem, as a function from a seed to the outcome of its solve."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import torch_fbsde as fb
from benchmarks.episodes import mean_return
from benchmarks.peers import replanning
from benchmarks.tasks import TASKS, equations, machines, shocks, trading
from benchmarks.tasks.literature import LITERATURE
from benchmarks.tasks.literature_equations import EQUATIONS
from benchmarks.tasks.more_literature import MORE_CONTROLS, MORE_EQUATIONS
from benchmarks.tasks.noisy import NOISY, hanging_cart, pendulum_by_angle
from benchmarks.tasks.variations import variation
from torch_fbsde import methods, systems

_EPISODES = 10  # of a replanner, for each seed


class Outcome(NamedTuple):
    """Lower is better. An equation's cost is the relative error of its value."""

    cost: float
    error: float  # the standard error of the cost
    status: str


class Case(NamedTuple):
    run: Callable[[int], Outcome]
    seeds: int


def _control(make: Callable[[], fb.ControlProblem], seeds: int, **options: Any) -> Case:
    def run(seed: int) -> Outcome:
        solution = fb.solve(make(), seed=seed, progress=False, **options)
        return Outcome(solution.cost, solution.cost_stderr, str(solution.status))

    return Case(run, seeds)


def _equation(make: Callable[[], fb.FBSDE], reference: float, seeds: int = 3) -> Case:
    def run(seed: int) -> Outcome:
        equation = make()
        solution = fb.solve(equation, seed=seed, progress=False)
        miss = abs(float(solution.value(0.0, equation.x0)) / reference - 1)
        return Outcome(miss, solution.value_stderr / abs(reference), str(solution.status))

    return Case(run, seeds)


def _replanned(make: Callable[..., fb.ControlProblem]) -> Case:
    """Swing-ups of 150 steps, planned 50 steps ahead."""

    def run(seed: int) -> Outcome:
        replanner = fb.Replanner(make(horizon=1.5, dt=0.03), seed=seed)
        costs = replanning.costs(make(horizon=4.5, dt=0.03), replanner, _EPISODES)
        return Outcome(statistics.mean(costs), statistics.stdev(costs) / _EPISODES**0.5, "ran")

    return Case(run, 3)


def _in_gymnasium(make: Callable[[], fb.ControlProblem], name: str) -> Case:
    """Minus a replanner's return in one episode of the real environment."""

    def run(seed: int) -> Outcome:
        policy = fb.rl.Policy(fb.Replanner(make(), seed=seed))
        return Outcome(-mean_return(policy, name, 1), 0.0, "ran")

    return Case(run, 3)


def _built_in(seeds: int, *names: str) -> dict[str, Case]:
    return {name: _control(getattr(systems, name), seeds) for name in names}


def _planned() -> dict[str, Case]:
    cases = _built_in(5, "pendulum", "cartpole", "quadrotor", "acrobot", "unicycle")
    for name, task in TASKS.items():
        cases[name] = _control(task.problem, 5)
    cases["Merton_unlimited"] = _control(
        lambda: TASKS["Merton"].problem().replace(control_limits=None), 5
    )
    for name in ("pendulum", "cartpole"):
        for k in range(20):
            cases[f"{name}_{k}"] = _control(functools.partial(variation, name, k), 2)
    return cases


def _regressed() -> dict[str, Case]:
    published = methods.Girsanov(target="published", paths=2000, iterations=15)
    after_a_plan = methods.Chain(
        methods.TrajectoryOptimisation(),
        methods.Girsanov(target="published", paths=5000, iterations=5),
    )
    return {
        "paper_pendulum": _control(systems.pendulum, 3, method=published),
        "cartpole_after_a_plan": _control(systems.cartpole, 3, method=after_a_plan),
        "pendulum_from_zero": _control(systems.pendulum, 5, method=methods.Girsanov()),
        "pendulum_noisy_mlp": _control(
            systems.pendulum_noisy, 3, basis=fb.MLP(32, [32]), iterations=8
        ),
        **_built_in(3, "pendulum_noisy", "pendulum_limited", "gym_pendulum", "gym_mountain_car"),
        **_built_in(3, "soft_landing", "pendulum_forever", "gym_mountain_car_flag"),
    }


def _learned() -> dict[str, Case]:
    cases = {name: _control(make, 3) for name, (make, _) in NOISY.items()}
    cases["hanging_cart"] = _control(hanging_cart, 3)
    cases["pendulum_by_angle"] = _control(pendulum_by_angle, 3)
    return cases | _built_in(3, "cartpole_limited", "unknown_motor", "light_and_dark", "reach")


def _noise_at_work() -> dict[str, Case]:
    cases = {name: _control(known.make, 3) for name, known in (LITERATURE | MORE_CONTROLS).items()}
    for make in (trading.inventory, trading.battery, trading.execution, trading.liquidation):
        cases[make.__name__] = _control(make, 3)
    return cases


def _equations() -> dict[str, Case]:
    cases = {
        "two_rates": _equation(systems.two_rates, 2.9585),
        "hjb100": _equation(systems.hjb100, 4.5902),
        "allen_cahn100": _equation(systems.allen_cahn100, 0.05278),
        "american_put": _equation(systems.american_put, equations.put_by_tree()),
        "max_call_2": _equation(functools.partial(systems.max_call, 2), 13.90),
        "max_call_5": _equation(functools.partial(systems.max_call, 5), 26.15),
        "down_and_out": _equation(systems.down_and_out, 8.6655),
        "coupled_sines": _equation(systems.coupled_sines, 4 * math.exp(-0.1)),
        "two_rates_100": _equation(equations.two_rates_100, equations.TWO_RATES_100),
        "heston": _equation(equations.heston, equations.HESTON),
        "heston_fine": _equation(functools.partial(equations.heston, 0.004), equations.HESTON, 1),
    }
    cases |= {
        name: _equation(*known, seeds=1) for name, known in (EQUATIONS | MORE_EQUATIONS).items()
    }
    for dim in (50, 100):
        equation, value, _ = equations.dense_quadratic(dim)
        cases[f"dense_{dim}"] = _equation(lambda equation=equation: equation, value)
    for dim in (1, 2):
        make = functools.partial(systems.hjb100, dim)
        cases[f"hjb_{dim}"] = _equation(make, equations.cole_hopf(dim, 1))
    for k, changes in enumerate(equations.OTHER_RATES):
        make = functools.partial(systems.two_rates, **changes)
        cases[f"two_rates_{k}"] = _equation(make, equations.by_differences(make(), 0, 500))
    return cases


def _with_jumps() -> dict[str, Case]:
    cases = {make.__name__: _control(make, 3) for make in (shocks.regimes, shocks.uniform_demand)}
    cases["put_with_jumps"] = _equation(shocks.put_with_jumps, shocks.put_by_grid())
    return cases | _built_in(3, "crashes")


def _simulated() -> dict[str, Case]:
    return {
        "hand_circle": _control(machines.hand_circle, 3),
        "hand_circle_long": _control(functools.partial(machines.hand_circle, 4.0), 1),
        "saturated_servos": _control(machines.saturated_servos, 3),
        "ball_in_cup": _control(machines.ball_in_cup, 3),
        **_built_in(3, "gym_double_pendulum"),
    }


def _replanning() -> dict[str, Case]:
    return {
        "pendulum_replanned": _replanned(systems.pendulum),
        "cartpole_replanned": _replanned(systems.cartpole),
        "gym_reacher": _in_gymnasium(systems.gym_reacher, "Reacher-v5"),
        "gym_half_cheetah": _in_gymnasium(systems.gym_half_cheetah, "HalfCheetah-v5"),
    }


@functools.cache
def groups() -> dict[str, dict[str, Case]]:
    """The cases by name, under the kind of work that they mostly are."""
    return {
        "planned": _planned(),
        "regressed": _regressed(),
        "learned": _learned(),
        "noise": _noise_at_work(),
        "equations": _equations(),
        "jumps": _with_jumps(),
        "simulated": _simulated(),
        "replanning": _replanning(),
    }


def cases() -> dict[str, Case]:
    return {name: case for group in groups().values() for name, case in group.items()}
