"""The derivatives of a user's plain function of a trajectory and a decision."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array

#: The relative steps of differences for a gradient, and for its change.
FIRST_STEP, SECOND_STEP = 1e-6, 1e-4
#: The most entries of a trajectory for which differences are taken.
MOST_DIFFERENCED = 20_000
UNTAPED = (
    "PyTorch is missing or cannot follow its function. Avoid float() within it, np.asarray, SciPy and assignments to "
    "arrays, or write it in PyTorch"
)
_WIDTH: ContextVar[float] = ContextVar("width", default=0.0)


@contextmanager
def soft_peaks(width: float) -> Iterator[None]:
    """Within a block, let the functions' maxima and minima be smooth over this share of their entries' deviation."""
    token = _WIDTH.set(width)
    try:
        yield
    finally:
        _WIDTH.reset(token)


class _Named(np.ndarray):
    """A trajectory whose `fields` a name picks."""

    fields: Mapping[str, slice] = {}

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str) and index not in self.fields:
            raise InputError(f"no field is called {index!r}; the fields are {list(self.fields)}")
        return self.view(np.ndarray)[(..., self.fields[index]) if isinstance(index, str) else index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


class _Tape(NamedTuple):
    """A value, the tensor of the arguments, and the gradient as a function of that."""

    value: float
    leaf: Any
    gradient: Any


class Differentiated:
    """A function of flat rows that hold a trajectory and then a decision.

    PyTorch differentiates it, be it written in NumPy or in PyTorch. An argument that PyTorch cannot follow through it
    gets central differences.

    Parameters
    ----------
    function, fields
        Its columns under their names.
    shapes
        Of the two arguments.
    widths : (decision size,)
        The size of the decision's entries.

    Attributes
    ----------
    taped
        How many of the arguments, from the first, are still taped.
    has_peaks
        Whether it takes a largest or a least entry; None until it has been taped.
    """

    def __init__(
        self, function: Callable[..., Any], fields: Mapping[str, slice], shapes: tuple[Any, Any], widths: Array
    ) -> None:
        self._function, self._fields, self._shapes, self._widths = function, fields, shapes, widths
        self._split = int(np.prod(shapes[0]))
        self._takes_tensors = None
        self.taped = 2 if importlib.util.find_spec("torch") else 0
        self.has_peaks: bool | None = None
        self._last: tuple[Array, float, _Tape] | None = None

    def _arguments(self, row: Any) -> list[Any]:
        return [row[: self._split].reshape(self._shapes[0]), row[self._split :].reshape(self._shapes[1])]

    def _on_arrays(self, row: Array) -> Any:
        trajectory, decision = self._arguments(row.copy())
        named = trajectory.view(_Named)
        named.fields = self._fields
        with np.errstate(all="ignore"):
            return self._function(named, decision)

    def _on_tensors(self, row: Any) -> Any:
        from hdsa_fe.linalg.tracing import NamedTensor

        trajectory, decision = self._arguments(row.clone())
        named = trajectory.as_subclass(NamedTensor)
        named.fields = self._fields
        return self._function(named, decision)

    def _plain(self, row: Array) -> float:
        if self._takes_tensors:
            import torch

            return _number(self._on_tensors(torch.tensor(row)))
        try:
            found = self._on_arrays(row)
        except (TypeError, AttributeError, RuntimeError) as error:
            if self._takes_tensors is None and self.taped:  # PyTorch's functions refuse arrays
                self._takes_tensors = True  # type: ignore[assignment]
                with suppress(TypeError, AttributeError, RuntimeError):
                    return self._plain(row)
                self._takes_tensors = None
            raise error
        self._takes_tensors = type(found).__module__.startswith("torch")  # type: ignore[assignment]
        return _number(found)

    def _traced(self, leaf: Any, row: Array) -> Any:
        """Return the value as a tensor; None if a part of the function has left the tape."""
        from hdsa_fe.linalg.tracing import Traced

        casts: list[Any] = []
        arguments = [Traced.of(each, casts) for each in self._arguments(leaf)]
        arguments[0].fields = self._fields
        with np.errstate(all="ignore"):
            found = self._function(*arguments[: self.taped], *self._arguments(row.copy())[self.taped :])
        if isinstance(found, Traced):
            return None if casts else found.mirrored.tensor
        if len(casts) == 1 and found == casts[0].item():  # a last float() loses nothing
            return casts[0]
        return None if casts else leaf.new_tensor(_number(found))

    def _recorded(self, row: Array, width: float) -> _Tape | None:
        import torch

        from hdsa_fe.linalg.tracing import SoftPeaks

        leaf = torch.tensor(row, requires_grad=True)
        try:
            with torch.enable_grad(), SoftPeaks(width) as peaks:
                found = self._on_tensors(leaf) if self._takes_tensors else self._traced(leaf, row)
                if not isinstance(found, torch.Tensor):
                    return None
                (gradient,) = torch.autograd.grad(found.sum() + 0 * leaf[0], leaf, create_graph=True)
        except Exception:  # it has run on plain arguments, so the tape is at fault
            return None
        self.has_peaks = bool(self.has_peaks or peaks.count)
        return _Tape(found.item(), leaf, gradient)

    def _tape(self, row: Array) -> _Tape | None:
        width = _WIDTH.get() if self.has_peaks else 0.0
        if self._last is not None and self._last[1] == width and np.array_equal(self._last[0], row):
            return self._last[2]
        plain = self._plain(row)
        while self.taped and np.isfinite(plain):
            tape = self._recorded(row, width)
            if tape is not None and np.isfinite(tape.value):
                # Terms may cancel, so the gradient says how large rounding errors can be.
                size = abs(plain) + np.nansum(np.abs(tape.gradient.detach().numpy() * row))
                if width or abs(tape.value - plain) <= 1e-9 * size:
                    self._last = row.copy(), width, tape
                    return tape
            self.taped = 0 if self._takes_tensors else self.taped - 1
        return None

    def value(self, row: Array) -> float:
        """Return its value."""
        tape = self._tape(row) if self.has_peaks is None or (self.has_peaks and _WIDTH.get()) else None
        return tape.value if tape is not None and _WIDTH.get() else self._plain(row)

    def _sizes(self, row: Array) -> Array:
        """Return the size of each entry, which for the state is that of its field."""
        sizes = np.abs(self._arguments(row)[0])
        for part in self._fields.values():
            sizes[:, part] = sizes[:, part].max() or 1.0
        return np.append(sizes, self._widths)

    def gradient(self, row: Array) -> Array:
        """Return its gradient."""
        tape = self._tape(row)
        found = np.zeros(len(row)) if tape is None else tape.gradient.detach().numpy().copy()
        if not np.isfinite(self._plain(row) if tape is None else tape.value):
            return found
        if not self.taped and self._split > MOST_DIFFERENCED:
            raise InputError(f"the Cost's {self._split} entries are too many for differences, and {UNTAPED}")
        moved = row.copy()
        steps = FIRST_STEP * self._sizes(row) if self.taped < 2 else row
        for entry in range((0, self._split, len(row))[self.taped], len(row)):
            values = []
            for sign in (1, -1, 0):
                moved[entry] = row[entry] + sign * steps[entry]
                values.append(self._plain(moved) if sign else 0.0)
            if not np.isfinite(values).all():  # at the edge of its domain, one side has to do
                values = [2 * each if np.isfinite(each) else 2 * self._plain(row) for each in values]
            found[entry] = (values[0] - values[1]) / (2 * steps[entry])
        # The root of an entry that is zero has no slope to give.
        return np.nan_to_num(found, nan=0.0, posinf=0.0, neginf=0.0)

    def curvature(self, row: Array, change: Array) -> Array:
        """Return the change of its gradient along a change of the row."""
        if (tape := self._tape(row)) is not None and self.taped == 2:
            import torch

            if not tape.gradient.requires_grad:
                return np.zeros(len(row))
            (found,) = torch.autograd.grad(tape.gradient, tape.leaf, torch.tensor(change), retain_graph=True)
            return np.nan_to_num(found.numpy(), nan=0.0, posinf=0.0, neginf=0.0)
        step = SECOND_STEP / (np.abs(change / self._sizes(row)).max() or 1.0)
        return (self.gradient(row + step * change) - self.gradient(row - step * change)) / (2 * step)


def _number(value: Any) -> float:
    try:
        array = np.asarray(value.detach() if hasattr(value, "detach") else value)
        if array.size == 1 and array.dtype.kind in "fiu":
            return float(array.item())
    except (TypeError, ValueError):
        array = np.empty(0)
    found = f"an array of shape {array.shape}" if array.size > 1 else f"a {type(value).__name__}"
    raise InputError(f"a Cost's function must return one real number, not {found}")
