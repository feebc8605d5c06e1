"""Models with terms h(Wx − c) that have no cheap prox: Newton steps inside a method of multipliers."""
