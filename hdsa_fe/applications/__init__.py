"""The two problems that ship with the toolkit."""
