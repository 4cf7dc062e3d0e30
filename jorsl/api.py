"""The public names, which `jorsl` hands out."""

import copyreg

from jorsl import _unpickle, plants
from jorsl.analysis.linear.linear import Linear
from jorsl.analysis.linear.linearize import linearize
from jorsl.analysis.process.estimate import Estimate
from jorsl.analysis.process.process_model import process_model
from jorsl.analysis.process.report import ProcessModel
from jorsl.analysis.validation.report import Report
from jorsl.analysis.validation.validate import validate
from jorsl.files.models import load, save, to_bytes
from jorsl.identifiers.identifier import identifier
from jorsl.identifiers.lags import Lags
from jorsl.identifiers.regressors import regressors
from jorsl.model.changes.change import Change
from jorsl.model.identify import identify, update
from jorsl.model.model import Model
from jorsl.model.refining.refine import refine
from jorsl.model.runs.dynamics import Dynamics, dynamics
from jorsl.model.runs.simulate import forecast, predict, simulate
from jorsl.networks import Network, mlp
from jorsl.online.ensemble import ensemble
from jorsl.online.learner import Learner, Status, Trace, learner
from jorsl.online.output_error import output_error
from jorsl.online.rollout import rollout
from jorsl.online.run import run, running_mse
from jorsl.online.standard_errors import standard_errors
from jorsl.online.state_space.kalman import state_space
from jorsl.reading.read import read
from jorsl.records.scaling import Scaling
from jorsl.rules.forgetting import adaptive_forgetting, startup_forgetting, variable_forgetting
from jorsl.rules.gauss_newton import gauss_newton
from jorsl.rules.gradient import recursive_gradient
from jorsl.rules.optimal_rate import optimal_rate, scale_by_optimal_rate
from jorsl.rules.schedules import inverse_time_decay
from jorsl.sweeps.sweep import sweep

__all__ = [
    "Change",
    "Dynamics",
    "Estimate",
    "Lags",
    "Learner",
    "Linear",
    "Model",
    "Network",
    "ProcessModel",
    "Report",
    "Scaling",
    "Status",
    "Trace",
    "adaptive_forgetting",
    "dynamics",
    "ensemble",
    "forecast",
    "gauss_newton",
    "identifier",
    "identify",
    "inverse_time_decay",
    "learner",
    "linearize",
    "load",
    "mlp",
    "optimal_rate",
    "output_error",
    "plants",
    "predict",
    "process_model",
    "read",
    "recursive_gradient",
    "refine",
    "regressors",
    "rollout",
    "run",
    "running_mse",
    "save",
    "scale_by_optimal_rate",
    "simulate",
    "standard_errors",
    "startup_forgetting",
    "state_space",
    "sweep",
    "update",
    "validate",
    "variable_forgetting",
]

copyreg.pickle(Model, lambda model: (_unpickle, (to_bytes(model), None if model.recipe else model.learner)))
