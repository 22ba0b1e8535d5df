"""Locating a fire whose wind, spread, shape and time are uncertain, from points on its observed fronts."""
