"""Users' own atoms, from a formula or from a class, and the check of their contract."""

from irpnm_model.custom.checking import check_atom
from irpnm_model.custom.classes import Penalty, Smooth
from irpnm_model.custom.formulas import penalty_atom, smooth_atom

__all__ = ["Penalty", "Smooth", "check_atom", "penalty_atom", "smooth_atom"]
