"""The offline algebra against opinf and pyMOR, on the contaminant's snapshots."""

import itertools
import warnings

import numpy as np
import scipy.sparse
from scipy.interpolate import make_interp_spline
from timing import timed

import hdsa_fe as hdsa
from hdsa_fe.rom.reduction import TrainingSet, relative_error


def compare(bench):
    model, points = bench.model, bench.surrogate.points
    runs = [model.solve(point, bench.application.training_parameters) for point in points]
    mass = scipy.sparse.csr_matrix(model.space.fields[0].mass.getValuesCSR()[::-1])
    yield _pod(mass, np.vstack(runs)[:, model.space.slices[1]].copy())
    # opinf has no product of two fields, so here both species are one field with a full quadratic term.
    joined = hdsa.StateSpace.from_arrays(mass=scipy.sparse.block_diag([mass, mass]), times=model.space.times)
    yield _inference(TrainingSet(joined, model.decisions, points, runs))


def _pod(mass, snapshots, modes=65):
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    space, product = hdsa.StateSpace.from_arrays(mass=mass), NumpyMatrixOperator(mass)
    array = product.source.from_numpy(snapshots.T)
    ours, basis = timed(lambda: hdsa.POD(modes=modes).fit(space, [snapshots]).modes[0], 5)
    theirs, other = timed(lambda: pod(array, product, modes, orth_tol=1e-13)[0].to_numpy().T, 5)
    defects = [np.abs(rows @ mass @ rows.T - np.eye(modes)).max() for rows in (basis, other)]
    return (
        "weighted POD against pyMOR",
        f"{ours:.2g} s against {theirs:.2g} s: {theirs / ours:.2g} times faster; "
        f"orthonormal to {defects[0]:.0e} and {defects[1]:.0e}",
    )


def _inference(training, modes=25):
    import opinf

    basis, times, decisions = (
        hdsa.POD(modes=modes).fit(training.space, training.trajectories),
        training.space.times,
        training.decisions,
    )
    coordinates, squares = training.project(basis)
    grid = np.logspace(-3, 2, 6).tolist(), np.logspace(-1, 4, 6).tolist()
    recipe = hdsa.OperatorInference(weights=grid, derivative="sixth-order", held_out=False, substeps=2)
    ours, fitted = timed(lambda: recipe.fit_coordinates(basis, decisions, training.points, coordinates, squares), 3)

    inputs = [decisions.interpolation(times) @ point.reshape(decisions.shape) for point in training.points]
    functions = [make_interp_spline(times, values, k=1) for values in inputs]
    widths = [1 + modes, modes * (modes + 1) // 2, decisions.inputs]
    peer = opinf.ROM(
        opinf.models.ContinuousModel("cAHB", opinf.lstsq.TikhonovSolver()),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(times, "ord6"),
    )

    def select():
        peer.fit_regselect_continuous(
            list(itertools.product(*grid)),
            times,
            [run.T for run in coordinates],
            input_functions=functions,
            regularizer_factory=lambda pair: np.repeat([pair[0], pair[1], pair[0]], widths),
            gridsearch_only=True,
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = timed(select)[0]
    predicted = np.array(
        [peer.predict(run[0], times, function).T for run, function in zip(coordinates, functions, strict=True)]
    )
    errors = (
        f"error {fitted.diagnostics['training_error']:.2%} and {relative_error(predicted, coordinates, squares):.2%}"
    )
    return (
        "operator inference over 36 pairs of weights against opinf",
        f"{ours:.2g} s against {theirs:.3g} s: {theirs / ours:.3g} times faster; {errors}",
    )
