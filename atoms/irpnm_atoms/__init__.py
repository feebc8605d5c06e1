"""Numerics on flat arrays: smooth functions, penalties, sets and linear maps. Internal to irpnm-model."""

__all__: list[str] = []
