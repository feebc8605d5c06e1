"""Solvers of the canonical form. They never see an expression. Internal to irpnm-model."""

__all__: list[str] = []
