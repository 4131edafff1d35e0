"""One time step: the events of the fish, their effects, and the environment."""
