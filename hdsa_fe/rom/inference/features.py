"""The functions of the parameters with which an inferred system varies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array

#: Of more parameters than this, only that many principal components are followed.
MOST_AXES = 6
#: Products of two are expected to matter this much less than each alone.
SECOND_ORDER = 0.3


@dataclass(frozen=True)
class Features:
    """A quadratic polynomial's terms.

    Attributes
    ----------
    center : (parameters,)
    axes : (parameters, axes)
        They give coordinates of about unit size.
    slopes : (features, size)
        Of the initial state.
    """

    center: Array
    axes: Array
    slopes: Array

    @classmethod
    def of(cls, each_parameters: Array, starts: Array) -> Features:
        """Return those that suit the (runs, ...) parameters of runs that have (runs, size) unexplained starts."""
        rows = each_parameters.reshape(len(each_parameters), -1)
        center = rows.mean(axis=0)
        spans = np.ptp(rows, axis=0)
        scales = 2 / np.where(spans > 0, spans, np.inf)
        _, values, directions = np.linalg.svd((rows - center) * scales, full_matrices=False)
        kept = directions[values > 1e-6 * values[0]][:MOST_AXES]
        plain = cls(center, scales[:, None] * kept.T, np.empty(0))
        features = np.array([plain(row) for row in rows])
        slopes = np.linalg.lstsq(features - features.mean(axis=0), starts, rcond=1e-3)[0]
        return cls(center, plain.axes, slopes)

    def __call__(self, parameters: Array | None) -> Array:
        """Return the (features,) values."""
        if parameters is None or parameters.size != self.center.size:
            raise InputError(f"the reduced model was trained with {self.center.size} parameters; give as many")
        coordinates = (parameters.ravel() - self.center) @ self.axes
        return np.append(
            coordinates, SECOND_ORDER * np.outer(coordinates, coordinates)[np.triu_indices(len(coordinates))]
        )
