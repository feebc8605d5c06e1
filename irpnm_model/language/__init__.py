"""Expressions: immutable trees of variables, parameters, data and atoms."""

# Importing it fills the table in `dispatch`.
from irpnm_model.language import operators as operators
