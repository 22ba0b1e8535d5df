"""The ways to turn online runs into an estimate. A new one is a subclass of `Update` in a file of its own."""

from hdsa_fe.workflow.updates.base import Update
from hdsa_fe.workflow.updates.linear import Linear
from hdsa_fe.workflow.updates.refit import Refit
from hdsa_fe.workflow.updates.resolve import Resolve

#: Each update under the name that `Method` takes.
UPDATES: dict[str, type[Update]] = {"refit": Refit, "resolve": Resolve, "linear": Linear}
