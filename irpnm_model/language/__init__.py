"""Expressions: immutable trees of variables, parameters, data and atoms."""

# `expression` and the modules of its subclasses import each other, and it has to start.
from irpnm_model.language import expression as expression
