"""Exact, individual-based stochastic simulation of fish populations."""
