"""The numerical routines that the manifolds are built from: vectors, matrices and quaternions."""
