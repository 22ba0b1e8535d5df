"""NumPy code on PyTorch's tape, by NumPy's own dispatch protocols and PyTorch's copy of its functions.

Only `differentiation` imports this module, and late, since PyTorch loads slowly.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
import torch._numpy as mirror
from torch.overrides import TorchFunctionMode

#: These look only at shapes and types.
PLAIN = (np.shape, np.ndim, np.size, np.result_type)
REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
METHODS = "sum mean max min prod std var cumsum clip dot reshape ravel flatten transpose swapaxes squeeze copy astype"
PEAKS = {"max": 1.0, "amax": 1.0, "min": -1.0, "amin": -1.0}


class Traced(np.ndarray):
    """An array whose values are those of `mirrored`.

    Its own memory holds NaN. So whatever bypasses the tape spoils the result, and does not just lose a derivative.

    Attributes
    ----------
    casts
        Gets each scalar that is turned into a plain number.
    fields
        The columns that a name picks.
    """

    mirrored: Any
    casts: list[torch.Tensor]
    fields: Mapping[str, slice] = {}

    @classmethod
    def of(cls, tensor: torch.Tensor, casts: list[torch.Tensor]) -> Traced:
        """Wrap a tensor."""
        made = np.broadcast_to(np.nan, tensor.shape).view(cls)
        made.mirrored, made.casts = mirror.asarray(tensor), casts
        return made

    def _call(self, function: Callable[..., Any], arguments: Any, options: Mapping[str, Any]) -> Any:
        return self._wrapped(function(*_mirrored(arguments), **{key: _mirrored(each) for key, each in options.items()}))

    def _wrapped(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self._wrapped, value))
        if not isinstance(value, mirror.ndarray):
            return value
        return Traced.of(value.tensor, self.casts) if value.tensor.requires_grad else value.tensor.numpy()[()]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method == "reduce":
            name, options = REDUCTIONS[name], {"axis": 0} | options
        elif method != "__call__":
            return NotImplemented
        (target,) = options.pop("out", (None,))
        found = self._call(getattr(mirror, name), arguments, options)
        if target is None or not isinstance(target, Traced):
            return found if target is None else NotImplemented
        target.mirrored = found.mirrored  # as in total += term
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in PLAIN:
            return super().__array_function__(function, types, arguments, options)
        if function in COMPOSED:
            return COMPOSED[function](*arguments, **options)
        module = mirror.linalg if "linalg" in function.__module__ else mirror
        return self._call(getattr(module, function.__name__), arguments, options)

    def __getitem__(self, index: Any) -> Any:
        index = (..., self.fields[index]) if isinstance(index, str) else index
        return self._call(self.mirrored.__getitem__, (index,), {})

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.mirrored.tensor)

    def __float__(self) -> float:
        self.casts.append(self.mirrored.tensor)
        return float(self.mirrored.tensor.detach())

    item = __float__  # type: ignore[assignment]

    @property
    def T(self) -> Any:
        """The transpose."""
        return self.transpose()


def _mirrored(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_mirrored, value))
    if isinstance(value, Traced):
        return value.mirrored
    if isinstance(value, np.generic):
        return value.item()
    return mirror.asarray(torch.from_numpy(value.copy())) if isinstance(value, np.ndarray) else value


def _method(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **options: self._call(getattr(self.mirrored, name), arguments, options)


for _name in METHODS.split():
    setattr(Traced, _name, _method(_name))


def _trapezoid(y: Any, x: Any = None, dx: float = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(y, axis, -1)
    return np.sum((y[..., 1:] + y[..., :-1]) * (dx if x is None else np.diff(x)), axis=-1) / 2


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    right = np.clip(np.searchsorted(xp, x), 1, len(xp) - 1)
    xp, fp = (each if isinstance(each, Traced) else np.asarray(each, dtype=float) for each in (xp, fp))
    share = np.clip((x - xp[right - 1]) / (xp[right] - xp[right - 1]), 0.0, 1.0)
    return (1 - share) * fp[right - 1] + share * fp[right]


#: Common functions that PyTorch's copy lacks.
COMPOSED: dict[Any, Callable[..., Any]] = {np.trapezoid: _trapezoid, np.interp: _interp}


class NamedTensor(torch.Tensor):
    """A trajectory whose `fields` a name picks. What is computed from it is a plain tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    fields: Mapping[str, slice]

    def __getitem__(self, index: Any) -> torch.Tensor:
        return super().__getitem__((..., self.fields[index]) if isinstance(index, str) else index)


class SoftPeaks(TorchFunctionMode):
    """Within it, a largest or least entry is a log-sum-exp over `width` times the entries' deviation.

    Attributes
    ----------
    count
        How many such entries were taken, be the width zero or not.
    """

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width, self.count = width, 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        found = function(*arguments, **(options := options or {}))
        sign = PEAKS.get(getattr(function, "__name__", ""))
        is_pairwise = len(arguments) > 1 and isinstance(arguments[1], torch.Tensor)
        if sign is None or is_pairwise or not (values := arguments[0]).requires_grad or values.numel() < 2:
            return found
        self.count += 1
        if not (self.width and (scale := sign * self.width * values.std())):
            return found
        given = arguments[1] if len(arguments) > 1 else options.get("dim", options.get("axis"))
        axes = tuple(range(values.ndim)) if given in (None, (), []) else given
        soft = scale * torch.logsumexp(values / scale, axes)
        if isinstance(found, torch.Tensor):
            return soft.reshape(found.shape)
        return type(found)((soft.reshape(found.values.shape), found.indices))
