"""Aerate a reservoir as a digital twin: the wind drifts, an unknown load uses up oxygen, and eight probes are noisy.

Usage: python reservoir_twin.py [OUTPUT FOLDER] [UNKNOWNS]. The data are synthetic: a finer mesh stands for the plant.
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

DIFFUSERS = [(east, north, 0.2) for east in (0.25, 0.75) for north in (0.25, 0.75)]
CANDIDATES = np.reshape(np.meshgrid(*[[0.1, 0.3, 0.5, 0.7, 0.9]] * 2, [0.15, 0.5, 0.85]), (3, -1)).T
NAMES = ["roll", "gyre", "load in the west", "load in the east"]
PRIOR = hdsa.Uncertain([0.5, 0.0, 4.0, 4.0], [0.3, 0.4, 2.0, 2.0], NAMES, ([-1, -2, 0, 0], None))
STEP, CYCLE, CYCLES, NOISE = 0.025, 0.25, 24, 0.02


def truth(t):
    return [0.5 + 0.4 * np.sin(t), 0.6 * np.cos(0.7 * t), 1 + t, 6 / (1 + np.exp(3 * (t - 3))) + 1]


def reservoir(unknowns, duration=1.0):
    cells = max(round(unknowns ** (1 / 3)) - 1, 2)
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells), cells)
    space, x, dx = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.dx(degree=2)
    places = [*DIFFUSERS, (0.15, 0.7, 0.1), (0.85, 0.3, 0.1)]
    *plumes, west, east = (fd.Function(space).interpolate(fd.exp(-15 * (x - fd.Constant(p)) ** 2)) for p in places)
    parameters, (a, b, c), vectors = fd.Constant(PRIOR.mean), fd.pi * x, fd.VectorFunctionSpace(mesh, "CG", 1)
    roll = fd.Function(vectors).interpolate(fd.as_vector([-fd.sin(a) * fd.cos(c), 0, fd.cos(a) * fd.sin(c)]))
    gyre = fd.Function(vectors).interpolate(fd.as_vector([fd.sin(a) * fd.cos(b), -fd.cos(a) * fd.sin(b), 0]))

    def transport(u, u_t, v, rates, t):
        current, load = parameters[0] * roll + parameters[1] * gyre, parameters[2] * west + parameters[3] * east
        balance = u_t + fd.dot(current, fd.grad(u)) + (0.5 + load) * u - fd.dot(rates, fd.as_vector(plumes))
        return (balance * v + 0.02 * fd.dot(fd.grad(u), fd.grad(v))) * dx

    times = np.linspace(0, duration, round(duration / STEP) + 1)
    rates = hdsa.TimeSeries(times[::10], len(DIFFUSERS), bounds=(0, 15))
    model = hdsa.TransientModel(space, transport, rates, 1, times, parameters=parameters, names=["oxygen"])
    return hdsa.Problem(model, hdsa.Tracking(model, 1.0, weight=model.row((1 - x[2]) ** 2), regularization=1e-5))


class Plant:
    """Follows a plan for one cycle, and gives five readings of each probe."""

    def __init__(self, unknowns, places, truth=truth, seed=0):
        self.problem, self.places, self.truth = reservoir(unknowns, CYCLE), places, truth
        self.state, self.cost, self.generator = None, 0.0, np.random.default_rng(seed)
        self.times = self.problem.model.space.times[2::2]
        self.probes = hdsa.Sensors(self.problem.model, places, np.zeros((5, len(places))), 1.0, self.times)

    def follow(self, plan, now):
        trajectory = self.problem.model.solve(plan[:2], self.truth(now + CYCLE / 2), initial=self.state)
        self.state, self.cost = trajectory[-1], self.cost + self.problem.objective(trajectory, plan[:2])
        values = self.probes.predicted(trajectory).reshape(5, -1) + self.generator.normal(
            0, NOISE, (5, len(self.places))
        )
        return hdsa.Readings(self.places, values, NOISE, now + self.times)


if __name__ == "__main__":
    unknowns = int(sys.argv[2]) if len(sys.argv) > 2 else 50_000
    surrogate = hdsa.train(reservoir(unknowns), parameters=PRIOR, receding=True)
    plant = Plant(2 * unknowns, CANDIDATES[hdsa.place_sensors(surrogate, CANDIDATES, 8, NOISE, PRIOR)])
    twin, readings = hdsa.DigitalTwin(surrogate, PRIOR), None
    for number in range(CYCLES):
        cycle = twin.cycle(number * CYCLE, readings)
        readings = plant.follow(cycle.decision, cycle.time)
        if number % 8 == 7:
            twin.refine()  # while the plant goes on
    twin.report(sys.argv[1] if len(sys.argv) > 1 else "out/reservoir_twin", "A reservoir's twin")
    fd.PETSc.Sys.Print(f"{twin}\nthe objective of the whole run: {plant.cost:.5g}")
