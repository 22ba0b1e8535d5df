"""The objectives that users state, and their base."""
