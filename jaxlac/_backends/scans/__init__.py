"""The "jax" back end: the sweep in `jax.numpy`, with scans of logarithmic depth."""
