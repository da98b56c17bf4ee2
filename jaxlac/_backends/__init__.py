"""Finding y and the active set. interface.py states the job, and select.py picks a back end.

jax/ is the sweep in `jax.numpy`, native/ the sweep in C++ and CUDA, and reference/ the paper's
Algorithm 1. cost_compiler/ turns a cost into a program for the native kernels, and kkt/ checks an
answer wherever no kernel does.
"""
