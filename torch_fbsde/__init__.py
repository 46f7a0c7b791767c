from torch_fbsde.bases.chebyshev import Chebyshev
from torch_fbsde.bases.concat import Concat, Piecewise
from torch_fbsde.bases.fourier import Fourier
from torch_fbsde.bases.mlp import MLP
from torch_fbsde.bases.radial import Radial
from torch_fbsde.bases.spline import Spline
from torch_fbsde.problems.control import ControlProblem
from torch_fbsde.problems.costs import Cost, QuadraticCost
from torch_fbsde.problems.dynamics import Dynamics
from torch_fbsde.regression.gradient_descent import GradientDescent
from torch_fbsde.regression.least_squares import LeastSquares
from torch_fbsde.solver.solve import solve
from torch_fbsde import systems
from torch_fbsde.solver.solution import evaluate, simulate
from torch_fbsde.problems.fbsde import FBSDE
from torch_fbsde.solver.load import load
from torch_fbsde.bases.terminal import Terminal
