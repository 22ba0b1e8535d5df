"""The ways to turn online runs into a step."""

from hdsa_fe.workflow.online.updates.base import Refit, Update
from hdsa_fe.workflow.online.updates.linear import Linear

#: Each update under the name that `Method` takes.
UPDATES: dict[str, type[Update]] = {"refit": Refit, "resolve": Update, "linear": Linear}
