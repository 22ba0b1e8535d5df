"""Take a furnace along a temperature programme, by the hydrogen and the air of its burner. Cantera simulates it.

Usage: python cantera_furnace.py [OUTPUT FOLDER], with the extra `simulators` installed. The data are synthetic.
A stirred flame feeds a chamber whose walls lose heat. The parameters are the air's temperature in K, and a factor on
that loss.
"""

import sys

import cantera as ct
import numpy as np

import hdsa_fe as hdsa

TIMES, KNOTS = np.linspace(0, 6, 31), np.linspace(0, 6, 11)
SHAPE, LOW, HIGH = (11, 2), np.tile([0.6, 60.0], 11), np.tile([1.6, 110.0], 11)  # g/s of hydrogen and of air
NOMINAL, SHIFTS, BOX = [600.0, 1.0], [[540.0, 1.4], [680.0, 0.7]], ([520.0, 0.6], [700.0, 1.5])
PROGRAMME = np.interp(TIMES, [0, 1.5, 3.5, 5, 6], [1000, 1350, 1350, 1150, 1150])
GAS = ct.Solution("h2o2.yaml")


def vessel(kind, temperature, mixture, volume=1.0):
    GAS.TPX = temperature, ct.one_atm, mixture
    return kind(GAS, volume=volume, clone=True) if kind is not ct.Reservoir else kind(GAS, clone=True)


def simulate(flows, parameters):
    air, flows = "O2:1, N2:3.76", np.reshape(flows, SHAPE) / 1000
    feeds = vessel(ct.Reservoir, 300, "H2:1"), vessel(ct.Reservoir, parameters[0], air)
    flame = vessel(ct.IdealGasReactor, 1700, "H2O:0.8, O2:0.6, N2:3.76", 0.01)
    chamber, outside = vessel(ct.IdealGasReactor, 1000, air, 0.4), vessel(ct.Reservoir, 300, air)
    for feed, flow in zip(feeds, flows.T, strict=True):
        ct.MassFlowController(feed, flame, mdot=ct.Tabulated1(KNOTS, flow))
    ct.Valve(flame, chamber, K=1e-3), ct.Valve(chamber, outside, K=1e-3)
    ct.Wall(chamber, outside, A=1, U=45 * parameters[1])
    network, rows = ct.ReactorNet([flame, chamber]), []
    for time in TIMES:
        network.advance(time + 1e-9)
        rows.append([flame.T, chamber.T])
    return np.array(rows)


def cost(temperatures, flows):
    """A fixed cost, the programme's error, fuel, the fan, and the wear of a hot flame."""
    fuel, air = np.reshape(flows, SHAPE).T
    error = np.mean(((temperatures[:, 1] - PROGRAMME) / 50) ** 2)
    return 20 + error + fuel.mean() + np.mean((air / 100) ** 3) + np.mean(np.exp((temperatures[:, 0] - 2000) / 150))


def build():
    space = hdsa.StateSpace.from_arrays(1, TIMES, names=["flame", "chamber"])
    flows = hdsa.TimeSeries(KNOTS, ["hydrogen", "air"], (LOW.reshape(SHAPE), HIGH.reshape(SHAPE)))
    model = hdsa.ArrayModel(simulate, space, flows)
    return hdsa.Problem(model, hdsa.Cost(model, cost))


if __name__ == "__main__":
    surrogate = hdsa.train(build(), parameters=NOMINAL)
    plan = surrogate.solve(NOMINAL, fom_runs=0)
    result = surrogate.solve(SHIFTS[0], fom_runs=3, start=plan).validate()  # colder air, and walls that lose more
    result.report(sys.argv[1] if len(sys.argv) > 1 else "out/cantera_furnace", "A furnace's programme")
    if surrogate.problem.comm.rank == 0:
        print(result)
