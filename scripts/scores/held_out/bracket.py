"""Elasticity: choose a bracket's thickness cell by cell, against its deflection and its weight. The load turns."""

import firedrake as fd

import hdsa_fe as hdsa

mesh = fd.RectangleMesh(30, 12, 2.5, 1, quadrilateral=True)
space, load = fd.VectorFunctionSpace(mesh, "CG", 1), fd.Constant((1.0, -0.1))
_, y = fd.SpatialCoordinate(mesh)
traction = load * fd.exp(-20 * (y - 0.4) ** 2)


def residual(u, v, thickness):
    strain = fd.sym(fd.grad(u))
    stress = thickness * (2 * strain + fd.tr(strain) * fd.Identity(2))
    return fd.inner(stress, fd.grad(v)) * fd.dx(degree=3) - fd.dot(traction, v) * fd.ds(2, degree=3)


thickness = hdsa.Field(fd.FunctionSpace(mesh, "DG", 0), bounds=(0.1, 2))
model = hdsa.SteadyModel(space, residual, thickness, bcs=fd.DirichletBC(space, (0, 0), 1), parameters=load)
objective = hdsa.Functional(model, lambda u, t: fd.dot(traction, u) * fd.ds(2, degree=3), regularization=1.0)
offline, online = (1.0, -0.1), (0.3, -0.6)
