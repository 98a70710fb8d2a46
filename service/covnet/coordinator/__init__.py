"""The loops that read each network's stream, apply it to the network's state, and store the results."""
