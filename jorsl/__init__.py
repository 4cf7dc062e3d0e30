"""Online identification of nonlinear MIMO plants, with nothing to tune."""

from jorsl import plants
from jorsl.networks import Network, mlp
from jorsl.online.learner import Learner, Status, learner
from jorsl.online.run import run, running_mse
from jorsl.rules.forgetting import adaptive_forgetting, startup_forgetting, variable_forgetting
from jorsl.rules.gauss_newton import gauss_newton
from jorsl.rules.gradient import recursive_gradient
from jorsl.rules.optimal_rate import optimal_rate, scale_by_optimal_rate
from jorsl.rules.schedules import inverse_time_decay
from jorsl.files.read import read
from jorsl.online.ensemble import ensemble
from jorsl.online.sweep import sweep
from jorsl.sysid.identify import identify, update
from jorsl.sysid.lags import Lags
from jorsl.sysid.model import Model
from jorsl.sysid.scaling import Scaling
from jorsl.sysid.simulate import forecast, predict, simulate
