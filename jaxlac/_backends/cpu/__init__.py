"""The "native" back end: the C++ kernel, through XLA's FFI."""
