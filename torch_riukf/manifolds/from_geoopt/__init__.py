"""Adapting geoopt's manifolds, and users' subclasses of them, for a filter."""
