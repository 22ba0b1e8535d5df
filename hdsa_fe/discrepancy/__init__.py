"""Priors, the posterior of the discrepancy, and the updates of the optimum that follow from it."""
