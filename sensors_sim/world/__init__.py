"""The simulated world: fields, nodes and links. It is a function of the seed, and does no I/O."""
