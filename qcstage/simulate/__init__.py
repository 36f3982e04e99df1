"""Scenes with known truth. They share no formula with the estimators that they check."""

from qcstage.simulate.hardware import Link, Obstacle, Radar, Target
from qcstage.simulate.storm import Storm
from qcstage.simulate.volumes import SimulatedVolume, simulate_volume

__all__ = ["Link", "Obstacle", "Radar", "SimulatedVolume", "Storm", "Target", "simulate_volume"]
