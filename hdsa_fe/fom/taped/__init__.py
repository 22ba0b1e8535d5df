"""A loop that the user has written in Firedrake, with the derivatives that pyadjoint records of it."""
