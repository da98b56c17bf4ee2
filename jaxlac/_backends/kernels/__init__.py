"""What the CPU and the CUDA kernel share: names, rules in C++, and how they are called."""
