from torch_fbsde.systems._acrobot import Acrobot, acrobot
from torch_fbsde.systems._cartpole import CartPole, cartpole, cartpole_limited
from torch_fbsde.systems._pendulum import Pendulum, pendulum, pendulum_limited, pendulum_noisy
from torch_fbsde.systems._quadrotor import Quadrotor, quadrotor
from torch_fbsde.systems._unicycle import Unicycle, unicycle
