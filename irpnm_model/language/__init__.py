"""Expressions: immutable trees of variables, parameters, data and atoms."""

# Importing these fills the table in `dispatch`.
from irpnm_model.language import complex_values as complex_values
from irpnm_model.language import numpy_functions as numpy_functions
from irpnm_model.language import operators as operators
