"""A cost as a short program of elementwise operations, which a kernel can run."""
