"""The discretisation at one resolution: cohorts, the mesh, time steps, and drift and diffusion on them."""
