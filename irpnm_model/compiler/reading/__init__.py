"""Reads a model as it was written into atoms, epigraph sets and smooth inner maps.

Each module imports only from later ones: reader, likelihoods, formulas, piecewise, epigraphs, curvature,
equivalents, spellings, families, expansion, facts, data, derived.
"""
