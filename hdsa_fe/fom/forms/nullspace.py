"""States that the equations cannot see, such as a constant pressure in an enclosed flow.

Solvers get one more term for each, which holds one component at zero in the middle of one cell. Where the equations
have a solution, that term vanishes at it. Whatever is handed out is then shifted to be orthogonal to those states.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.layout import Layout
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import largest, multiply, total
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import Positions, get_row, place_keys, set_row
from hdsa_fe.spaces.states import StateSpace

#: The equations do not see a state if they respond by less than this fraction of their response to an irregular one.
UNSEEN = 1e-11
#: The data are doubtful if they disturb a field by the first fraction of its size, and have no solution at the second.
DOUBTFUL, IMPOSSIBLE = 1e-4, 3e-2


def _vectors(given: Any, space: StateSpace) -> list[Array]:
    """Return the rows of a Firedrake basis."""
    if isinstance(given, fd.MixedVectorSpaceBasis) and len(given) == len(space.fields):
        bases = list(zip(given, space.slices, strict=True))
    elif isinstance(given, fd.VectorSpaceBasis):
        bases = [(given, slice(0, space.local_size))]
    else:
        raise InputError(
            "nullspace must be a VectorSpaceBasis, or a MixedVectorSpaceBasis with one part for each field"
        )
    rows = []
    for basis, part in bases:
        if isinstance(basis, fd.VectorSpaceBasis):
            found = basis.nullspace()
            for values in [space.ones()[part]] * found.hasConstant() + [each.array_r for each in found.getVecs()]:
                if space.comm.allreduce(len(values) != part.stop - part.start):
                    raise InputError("a vector of the nullspace is not on the model's function space")
                rows.append(np.pad(values, (part.start, space.local_size - part.stop)))
    return rows


def _components(function: Any) -> Any:
    return ufl.as_vector([function[index] if index else function for index in np.ndindex(*function.ufl_shape)])


class Nullspace:
    """See the module. It is false if it is empty, and then changes nothing. Everything is collective.

    Attributes
    ----------
    rows : (count, local_size)
        Orthonormal in the mass inner product.
    """

    @stop_annotating()
    def __init__(self, function_space: Any, space: StateSpace, given: Any) -> None:
        self.space, self._function_space = space, function_space
        self.rows = self._duals = self._readers = np.empty((0, space.local_size))
        self._is_fitted = self._has_warned = False
        if given is None:
            return
        vectors = np.reshape(_vectors(given, space), (-1, space.local_size))
        self.rows = leading_modes(vectors, space.apply_mass, space.comm, 1e-20)[0] if len(vectors) else vectors
        if not len(self.rows):
            raise InputError("the nullspace holds no vector that is not zero")
        self._duals = space.apply_mass(self.rows)
        mesh = function_space.mesh().unique()
        self._selector = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=function_space.value_size))
        self._picks = self._picked(mesh)
        test = _components(fd.TestFunction(function_space))
        midpoints = fd.dx(mesh, degree=1)
        volumes = get_row(fd.assemble(sum(_components(fd.TestFunction(self._selector.function_space()))) * midpoints))
        self._picks /= volumes
        self._readers = np.array(
            [get_row(fd.assemble(fd.dot(set_row(self._selector, pick), test) * midpoints)) for pick in self._picks]
        )
        self._selector.zero()

    def __bool__(self) -> bool:
        return len(self.rows) > 0

    def _picked(self, mesh: Any) -> Array:
        """Return one unit row of the selector for each state, by elimination with the largest pivots."""
        state = fd.Function(self._function_space)
        size = self._function_space.value_size
        comm = self.space.comm
        values = np.array([get_row(self._selector.interpolate(_components(set_row(state, row)))) for row in self.rows])
        centers = Positions(mesh).centers.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        # Ties must go the same way on any number of ranks.
        favour = 2 + Layout(place_keys(np.repeat(centers, size, axis=0), size, comm, 2**20), comm).irregular()
        picks = np.zeros(values.shape)
        for pick, row in zip(picks, values, strict=True):
            scores = np.abs(row) * favour
            pick[:] = scores == largest(scores, comm)
            at_pick = total(values @ pick, comm)
            values -= np.outer(at_pick / total(row @ pick, comm), row.copy())
        return picks

    def pinned(self, form: Any, state: Any) -> Any:
        """Return a residual with the term that makes its solution unique."""
        return form + self._term(state, form.arguments()[0]) if self else form

    def pinned_slope(self, form: Any) -> Any:
        """Do the same for a residual's derivative."""
        return form + self._term(*reversed(form.arguments())) if self else form

    def _term(self, state: Any, test: Any) -> Any:
        products = zip(self._selector, _components(state), _components(test), strict=True)
        return sum(weight * value * tested for weight, value, tested in products) * fd.dx(degree=1)

    @stop_annotating()
    def matrix(self) -> PETSc.Mat:
        """Return that term's derivative."""
        form = self._term(fd.TrialFunction(self._function_space), fd.TestFunction(self._function_space))
        return fd.assemble(form, mat_type="aij").petscmat

    @stop_annotating()
    def fit(self, jacobian: Callable[[], PETSc.Mat], boundary: Callable[[], Array]) -> None:
        """Check, once, that the equations do not see the states, and make the term as large as theirs."""
        if self._is_fitted or not self:
            return
        matrix = jacobian()
        free = np.isnan(boundary())
        space = self.space
        diagonal = np.abs(matrix.getDiagonal().array_r)
        weights = 0 * self._picks[0]
        for row, pick, reader in zip(self.rows, self._picks, self._readers, strict=True):
            own = np.concatenate([np.full(row[part].size, largest(row[part], space.comm)) for part in space.slices])
            probe = own * space.irregular() * free
            unseen, seen = multiply(matrix, np.array([row, probe])) * free
            if largest(unseen, space.comm) > 1e3 * UNSEEN * largest(seen, space.comm) or largest(
                row * ~free, space.comm
            ) > 1e-10 * largest(row, space.comm):
                raise InputError(
                    "the nullspace is none: the equations or the Dirichlet conditions change when one of its vectors "
                    "is added to the state. With an open boundary, for one, the pressure is determined"
                )
            # A multiplier has no term of its own, but gets one through the fields that it constrains.
            through = multiply(matrix, (seen * (own == 0) / np.where(diagonal > 0, diagonal, np.inf))[None])[0]
            size = largest((np.abs(seen) + np.abs(through)) * (own > 0), space.comm) / largest(probe, space.comm)
            weights += pick * (size or 1.0) / largest(reader, space.comm) ** 2
        set_row(self._selector, weights)
        self._is_fitted = True

    def centered(self, rows: Array, transposed: bool = False) -> Array:
        """Shift (..., local_size) states to be orthogonal to the nullspace, or apply the transpose of that."""
        if not self:
            return rows
        tests, shifts = (self.rows, self._duals) if transposed else (self._duals, self.rows)
        return rows - total(rows @ tests.T, self.space.comm) @ shifts

    def balanced(self, residual: Array) -> Array:
        """Return a (local_size,) residual without the force of the term."""
        if not self:
            return residual
        products = total(self.rows @ np.vstack([self._readers, residual]).T, self.space.comm)
        return residual - np.linalg.solve(products[:, :-1], products[:, -1]) @ self._readers

    def check_solutions(self, states: Array) -> None:
        """Refuse (count, local_size) states at which the term does not vanish. The equations then have no solution."""
        space, centered = self.space, self.centered(states)
        for reader in self._readers:
            parts = [part for part in space.slices if largest(reader[part], space.comm)]
            size = max(largest(centered[:, parts[0]], space.comm), 1e-8 * largest(centered, space.comm))
            share = np.abs(total(states @ reader, space.comm)).max() / (size or np.inf)
            message = (
                f"the data do not balance, by about {share:.1g} of the field's size: with this nullspace, the sources "
                "and the flow through the boundary must sum to zero"
            )
            if share > IMPOSSIBLE:
                raise InputError(message)
            if share > DOUBTFUL and not self._has_warned:
                self._has_warned = True
                warn("incompatible_data", f"{message}. One cell takes up the rest", space.comm)


def warn_if_undetermined(residual: Callable[[Array], Array], state: Array, boundary: Array, space: StateSpace) -> None:
    """Say so if adding a constant to a field of a (local_size,) state leaves the residual as it is. Collective."""
    at_state = None
    for field, part in space.parts():
        if space.comm.allreduce(int((~np.isnan(boundary[part])).sum())):
            continue
        at_state = residual(state) if at_state is None else at_state
        steps = np.zeros((2, len(state)))
        steps[:, part] = field.ones(), space.irregular()[part]
        size = 1e-2 * (largest(state[part], space.comm) or 1.0)
        constant, irregular = (largest(residual(state + size * step) - at_state, space.comm) for step in steps)
        if constant < UNSEEN * irregular < np.inf:
            warn(
                "missing_nullspace",
                f"the equations determine {field.name!r} only up to a constant; give the model a nullspace",
                space.comm,
            )
