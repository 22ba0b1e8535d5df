"""The fire model: fuels, terrain, and the level set that moves over them."""
