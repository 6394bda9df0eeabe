"""The folder that a reconstruction writes, and the formats of its volume."""
