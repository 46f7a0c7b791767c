"""Ready-made problems. Each lower-case function returns one; each class is its `Dynamics`."""

from torch_fbsde.systems._acrobot import Acrobot, acrobot
from torch_fbsde.systems._cartpole import CartPole, cart_storm, cartpole, cartpole_limited
from torch_fbsde.systems._equations import (
    allen_cahn100,
    american_put,
    coupled_sines,
    down_and_out,
    hjb100,
    max_call,
    two_rates,
)
from torch_fbsde.systems._gym import (
    GymMountainCar,
    GymPendulum,
    gym_mountain_car,
    gym_mountain_car_flag,
    gym_pendulum,
)
from torch_fbsde.systems._markets import Wealth, crashes
from torch_fbsde.systems._mujoco.dynamics import MuJoCo
from torch_fbsde.systems._mujoco.gym import gym_double_pendulum, gym_half_cheetah, gym_reacher
from torch_fbsde.systems._neural import NeuralDynamics
from torch_fbsde.systems._pendulum import (
    Pendulum,
    pendulum,
    pendulum_forever,
    pendulum_limited,
    pendulum_noisy,
)
from torch_fbsde.systems._plants import Rover, TwoLinkArm, light_and_dark, reach, unknown_motor
from torch_fbsde.systems._vehicles import (
    Lander,
    Quadrotor,
    Unicycle,
    quadrotor,
    quadrotor_gusts,
    soft_landing,
    unicycle,
)

__all__ = [
    "Acrobot",
    "CartPole",
    "GymMountainCar",
    "GymPendulum",
    "Lander",
    "MuJoCo",
    "NeuralDynamics",
    "Pendulum",
    "Quadrotor",
    "Rover",
    "TwoLinkArm",
    "Unicycle",
    "Wealth",
    "acrobot",
    "allen_cahn100",
    "american_put",
    "cart_storm",
    "cartpole",
    "cartpole_limited",
    "coupled_sines",
    "crashes",
    "down_and_out",
    "gym_double_pendulum",
    "gym_half_cheetah",
    "gym_mountain_car",
    "gym_mountain_car_flag",
    "gym_pendulum",
    "gym_reacher",
    "hjb100",
    "light_and_dark",
    "max_call",
    "pendulum",
    "pendulum_forever",
    "pendulum_limited",
    "pendulum_noisy",
    "quadrotor",
    "quadrotor_gusts",
    "reach",
    "soft_landing",
    "two_rates",
    "unicycle",
    "unknown_motor",
]
