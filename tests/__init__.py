"""A package, so that no installed one of the same name hides the helpers."""

import hdsa_fe  # noqa: F401  (first, since it limits BLAS to one thread)
