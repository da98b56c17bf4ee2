"""A store with piecewise-quadratic costs, in jax.numpy: the twin of native/common/storage/."""
