"""A smooth function times a number of either sign."""

from irpnm_atoms.smooth.base import ScaledSmooth

__all__ = ["ScaledSmooth"]
