"""A reduced model that projects a UFL model's own forms. `recipe` and `model` are the way in."""
