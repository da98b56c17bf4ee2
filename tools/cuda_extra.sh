#!/usr/bin/env bash
# Prints the extra that suits this machine's NVIDIA GPUs: cuda13, cuda12, or nothing without one.
banner=$(nvidia-smi 2>/dev/null) || exit 0

# The newest CUDA that the driver runs. From driver 610 on the label is "CUDA UMD Version".
driver=$(sed -n 's/.*CUDA[A-Za-z ]* Version *: *\([0-9][0-9]*\).*/\1/p' <<<"$banner" | head -n 1)
# The oldest GPU's compute capability, times ten. CUDA 13 needs 7.5, and a V100 has 7.0.
oldest=$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null |
  sed -n 's/^ *\([0-9][0-9]*\)\.\([0-9]\) *$/\1\2/p' | sort -n | head -n 1)

if [ "${oldest:-70}" -lt 70 ]; then
  echo "jaxlac's kernel needs a GPU of compute capability 7.0, so this one will use plain JAX." >&2
fi
if [ "${driver:-0}" -ge 13 ] && [ "${oldest:-75}" -ge 75 ]; then
  echo cuda13
elif [ "${driver:-0}" -ge 12 ]; then
  echo cuda12
else
  echo "The NVIDIA GPU will not be used: JAX needs a driver for CUDA 12 or later, and nvidia-smi" \
    "shows ${driver:-no version}. To use it anyway, give make GPU=cuda12 or GPU=cuda13." >&2
fi
