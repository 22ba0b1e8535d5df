"""The flow map in PyTorch: its training, and its derivatives by autograd in float64."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.autograd import Autograd
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pod import Basis

Tensors = Mapping[str, torch.Tensor]


def _features(points: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """Smooth multiquadrics about as wide as the centres are apart, then 1 and the point itself."""
    squares = ((points[..., None, :] - centres) ** 2).sum(-1)
    width = 3 * len(centres) ** (-1 / centres.shape[1])
    return torch.cat([torch.sqrt(squares + width**2), torch.ones_like(points[..., :1]), points], -1)


def fit_encoder(points: Array, starts: Array) -> dict[str, Array]:
    """Interpolate (points, size) initial coordinates over scaled (points, decision size) decisions."""
    features = _features(torch.tensor(points), torch.tensor(points)).numpy()
    polynomial = features[:, len(points) :].T
    matrix = np.vstack([features, np.pad(polynomial, ((0, 0), (0, len(polynomial))))])
    return {"centres": points, "encoder": np.linalg.lstsq(matrix, np.pad(starts, ((0, len(polynomial)), (0, 0))))[0]}


def _step(weights: Tensors, states: torch.Tensor) -> torch.Tensor:
    layers = sum(name.startswith("bias") for name in weights)
    signal = (states - weights["mean"]) @ weights["view"]
    for layer in range(layers):
        signal = torch.nn.functional.linear(signal, weights[f"weight{layer}"], weights[f"bias{layer}"])
        if layer < layers - 1:
            signal = torch.nn.functional.gelu(signal)
    return states + weights["drift"] + weights["gain"] * signal


class Design(NamedTuple):
    """The network and its training; `FlowMap` describes each entry."""

    hidden: Sequence[int]
    inputs: int | None
    horizon: int
    epochs: int
    learning_rates: tuple[float, float]
    weight_decay: float


class Trained(NamedTuple):
    """A network's weights by name, and its losses by epoch."""

    weights: dict[str, Array]
    losses: dict[str, list[float]]


def train(design: Design, basis: Basis, coordinates: Array, count: int, seed: int) -> Trained:
    """Fit to the first `count` of (runs, times, size) coordinates; the others validate."""
    states = coordinates[:count].reshape(-1, basis.size)
    changes = np.diff(coordinates[:count], axis=1).reshape(-1, basis.size)
    if design.inputs is None:
        view = np.eye(basis.size) / states.std(axis=0).max()
    else:
        seen = np.concatenate([np.arange(part.start, part.stop)[: design.inputs] for part in basis.slices])
        view = np.eye(basis.size)[:, seen] / np.maximum(states.std(axis=0)[seen], 1e-6 * states.std(axis=0).max())
    fixed = {
        "mean": states.mean(axis=0),
        "view": view,
        "drift": changes.mean(axis=0),
        "gain": changes.std(axis=0).max(),
    }
    generator = np.random.default_rng(seed)
    learned: dict[str, Array] = {}
    widths = [view.shape[1], *design.hidden, basis.size]
    for layer, (before, after) in enumerate(itertools.pairwise(widths)):
        spread = 0.0 if layer == len(design.hidden) else before**-0.5  # training starts from the mean change
        learned |= {f"weight{layer}": generator.normal(0, spread, (after, before)), f"bias{layer}": np.zeros(after)}
    weights = {name: torch.tensor(values, dtype=torch.float32) for name, values in (fixed | learned).items()}
    data = torch.tensor(coordinates, dtype=torch.float32)

    def loss(runs: torch.Tensor) -> torch.Tensor:
        steps = runs.shape[1] - 1
        # A horizon that spans the run needs the first snapshot alone.
        current = runs[:, : 1 if design.horizon >= steps else steps]
        errors = []
        for ahead in range(1, min(design.horizon, steps) + 1):
            current = _step(weights, current[:, : steps + 1 - ahead])
            errors.append(((current - runs[:, ahead : ahead + current.shape[1]]) / weights["gain"]).flatten())
        return torch.cat(errors).square().mean()

    first, last = design.learning_rates
    optimizer = torch.optim.AdamW(
        [weights[name].requires_grad_() for name in learned], first, weight_decay=design.weight_decay
    )
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, (last / first) ** (1 / design.epochs))
    losses: dict[str, list[float]] = {"epoch": [], "training": [], "validation": []}
    for epoch in range(design.epochs):
        optimizer.zero_grad()
        (value := loss(data[:count])).backward()
        if epoch % 10 == 0:
            with torch.no_grad():
                for name, number in zip(losses, (epoch, value.item(), loss(data[count:]).item()), strict=True):
                    losses[name].append(number)
        optimizer.step()
        schedule.step()
    return Trained({name: values.detach().double().numpy() for name, values in weights.items()}, losses)


class NetworkModel(ReducedModel):
    """A trained flow map. Its weights are plain arrays."""

    basis: Basis

    def __init__(self, arrays: dict[str, Array], basis: Basis, diagnostics: dict[str, Any]) -> None:
        self._arrays, self.basis, self.diagnostics = arrays, basis, diagnostics
        self._weights = {name: torch.tensor(values, dtype=torch.float64) for name, values in arrays.items()}
        self._low, self._width = self._weights["low"], self._weights["width"]

    def arrays(self) -> dict[str, Array]:
        return self._arrays

    def rollout(self, decision: torch.Tensor) -> torch.Tensor:
        """Return the (times, size) coordinates."""
        states = [_features((decision - self._low) / self._width, self._weights["centres"]) @ self._weights["encoder"]]
        for _ in self.basis.space.times[1:]:
            states.append(_step(self._weights, states[-1]))
        return torch.stack(states)

    def linearize(self, decision: Array) -> Linearization:
        return Autograd(self.rollout, decision)
