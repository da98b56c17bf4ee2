"""The solver for a store: models of its costs, a dynamic programme on them, and the checks."""
