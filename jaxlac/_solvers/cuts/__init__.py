"""Cutting planes for a convex function on a polyhedron. They run on the host, in NumPy."""
