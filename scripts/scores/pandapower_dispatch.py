"""Dispatch the generators of the IEEE 30-bus network at the least cost, within its lines' ratings. pandapower 3.

Decision: five powers in MW and six voltages. Parameters: a factor on all loads, and another on their reactive part.
"""

import numpy as np
import pandapower
import pandapower.networks

import hdsa_fe as hdsa

NETWORK = pandapower.networks.case30()
ACTIVE, REACTIVE = NETWORK.load.p_mw.to_numpy(copy=True), NETWORK.load.q_mvar.to_numpy(copy=True)
PRICES = NETWORK.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy()  # the slack's come first
SHAPE, LOW, HIGH = (11,), np.r_[np.zeros(5), np.full(6, 0.98)], np.r_[NETWORK.gen.max_p_mw, np.full(6, 1.06)]
NOMINAL, SHIFTS, BOX = [1.0, 0.7], [[1.12, 0.6], [0.85, 0.9]], ([0.8, 0.5], [1.15, 1.0])
RATING, TOLERANCE = 100.0, 0.5


def simulate(settings, parameters):
    NETWORK.load["p_mw"], NETWORK.load["q_mvar"] = parameters[0] * ACTIVE, np.prod(parameters) * REACTIVE
    NETWORK.gen["p_mw"], NETWORK.gen["vm_pu"], NETWORK.ext_grid["vm_pu"] = settings[:5], settings[5:10], settings[10]
    pandapower.runpp(NETWORK, numba=False)
    return np.r_[NETWORK.res_ext_grid.p_mw, NETWORK.res_line.loading_percent][None]


def cost(state, settings):
    powers = np.concatenate([state[0, :1], settings[:5]])
    return powers @ PRICES[:, 0] + powers**2 @ PRICES[:, 1]


def excess(state):
    return state[0, 1:] - RATING


def build():
    space = hdsa.StateSpace.from_arrays([1, len(NETWORK.line)], names=["slack", "loading"])
    model = hdsa.ArrayModel(simulate, space, hdsa.Vector(11, (LOW, HIGH)))
    limit = hdsa.Limit(model, upper=RATING, field="loading", tolerance=TOLERANCE)
    return hdsa.Problem(model, hdsa.Cost(model, cost) + limit)
