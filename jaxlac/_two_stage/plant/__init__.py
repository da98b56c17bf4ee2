"""The two-stage model and what can be computed of it. It knows nothing of training."""
