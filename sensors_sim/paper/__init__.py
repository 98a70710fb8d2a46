"""`sensors-sim paper`: the experiments of Pavez and Ortega, with the service's own estimation code."""

from sensors_sim.paper.command import add_parser

__all__ = ["add_parser"]
