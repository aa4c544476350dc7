"""The simulated bench: a lab's twins (`simulation`), and the links behind them (`truth`, `placement`, `fading`)."""

from controller.bench.simulation.simulation import MOVER, Simulation, devices_of, simulate

__all__ = ["MOVER", "Simulation", "devices_of", "simulate"]
