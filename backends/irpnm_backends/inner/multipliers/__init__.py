"""An inner solver for coupled terms: semismooth Newton steps inside a method of multipliers."""
