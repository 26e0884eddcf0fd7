"""Simulation-based calibration: is a true value just another draw of the fit to its own data?"""

from jaxdiag.samplers._calibration.ranking import calibrate
from jaxdiag.samplers._calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
