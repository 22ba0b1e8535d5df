"""A posteriori error estimates: how wrong a scenario's corrected objective and its gradient are at a decision."""

from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online.correction import Corrector
from hdsa_fe.workflow.online.estimators.base import ErrorEstimator, FirstOf
from hdsa_fe.workflow.online.estimators.held_out import ObjectiveErrors, PredictionErrors
from hdsa_fe.workflow.online.estimators.priors import PriorsAlone
from hdsa_fe.workflow.online.estimators.residual import DualWeightedResidual
from hdsa_fe.workflow.online.sweeps import Sweeps


def estimator_for(corrector: Corrector, sweeps: Sweeps, method: Method) -> ErrorEstimator:
    """Return a scenario's estimator, which takes the strongest evidence that there is."""
    sources = (
        DualWeightedResidual(
            corrector,
            sweeps.scenarios.surrogate.problem.comm,
            method.optimizer_for(corrector.model, corrector.objective),
        ),
        PredictionErrors(corrector.model),
        ObjectiveErrors(sweeps),
    )
    return FirstOf(sources) if method.hyperparameters.calibrated else PriorsAlone(FirstOf(sources))
