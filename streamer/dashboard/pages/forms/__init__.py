"""All that a medic can change."""
