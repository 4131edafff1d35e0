"""Decide how each drift is followed: by a closed form, by one on a growth clock, or by the integrator."""
