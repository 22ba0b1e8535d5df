"""A model's state and derivatives at one decision. Full and reduced models give the same kind of object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array

Operator = Callable[[Array], Array]


class Linearization(ABC):
    """The state u = S(z) at one decision z, and the derivatives of S there. All methods are collective.

    A subclass sets `state` and gives `adjoint`. That of a reduced model also gives `tangent`.

    Attributes
    ----------
    state : (times, coordinates)
        The coordinates are those of the model's basis or, without one, this rank's entries of the state.
    """

    state: Array
    #: The linear solves with the full operator that it has made beside its tangents and adjoints.
    #:
    #: :meta private:
    further_solves = 0

    def tangent(self, directions: Array) -> Array:
        """Return S' v for (count, decision size) directions v, as (count, times, coordinates)."""
        raise InputError(f"{type(self).__name__} gives no tangent, which every Hessian action needs")

    @abstractmethod
    def adjoint(self, duals: Array) -> Array:
        """Return S'ᵀ w for (count, times, coordinates) duals w, as (count, decision size) on every rank.

        This is the plain transpose: no mass matrix enters.
        """

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        """Return the Hessian action v ↦ S'ᵀ f'' S' v + (S'' v)ᵀ f' of f(S(z)), on (count, decision size) blocks.

        The default leaves out the second term, which is the Gauss-Newton approximation.

        Parameters
        ----------
        dual : (times, coordinates)
            f' at `state`.
        curvature
            Applies f'' to (count, times, coordinates) tangents. Call it once in each action, on their whole block.
        """
        return lambda directions: self.adjoint(curvature(self.tangent(directions)))

    def parameter_tangents(self) -> Array | None:
        """Return the (parameters, times, coordinates) derivatives in the model's parameters, or None if unknown."""
        return None

    def along_parameters(self, steps: Array) -> Array | None:
        """Return the (count, times, coordinates) changes along small (count, parameters) steps, or None if unknown.

        :meta private:
        """
        known = self.parameter_tangents()
        return None if known is None else np.tensordot(steps, known, 1)

    def along_step(self, step: Array) -> tuple[Array, Array]:
        """Return the (times, coordinates) changes of first and of second order. The default takes the latter as zero.

        :meta private:
        """
        return self.tangent(step[None])[0], 0 * self.state

    def adjoints_until(self, duals: Array, outputs: Array) -> Array | None:
        """Map (count, coordinates) duals, each as if at each of some outputs alone, to (outputs, count, decision size).

        None unless that costs no more than one adjoint for each dual.

        :meta private:
        """
        return None

    def gradient(self, dual: Array) -> Array:
        """Apply the adjoint to one (times, coordinates) dual, with the least memory.

        :meta private:
        """
        return self.adjoint(dual[None])[0]

    @property
    def has_tangent(self) -> bool:
        """Whether the subclass gives `tangent`.

        :meta private:
        """
        return type(self).tangent is not Linearization.tangent

    @property
    def has_second_derivative(self) -> bool:
        """Whether the subclass gives `hessian`, which is then taken to be exact.

        :meta private:
        """
        return type(self).hessian is not Linearization.hessian
