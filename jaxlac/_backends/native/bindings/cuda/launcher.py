"""Registering the launcher, which is in the CPU kernel's library. None of this needs a GPU."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import sys
import threading
from pathlib import Path
from typing import Any

import jax

from jaxlac._backends.native.bindings import library
from jaxlac._backends.native.bindings.cuda import source

TARGET = "jaxlac_cuda"
DRIVER = "libcuda.so.1"
# For each of JAX's plugins, newest first: the folder in `nvidia` where pip puts its NVRTC.
NVRTC_FOLDERS = {13: "cu13", 12: "cuda_nvrtc"}

_lock = threading.Lock()


def unavailable_reason() -> str | None:
    """Why the launcher cannot be used, or None once it is registered."""
    with _lock:
        return library.unavailable_reason() or _register()


@functools.cache
def _register() -> None:
    compiled = library.opened()
    load_builtins(nvrtc())
    settings = (DRIVER, nvrtc(), "\n".join(source.options()), cache_folder() or "")
    compiled.jaxlac_cuda_configure(*map(os.fsencode, settings))
    stages = {
        "initialize": compiled.jaxlac_cuda_initialize,
        "execute": compiled.jaxlac_cuda_execute,
    }
    handlers = {stage: jax.ffi.pycapsule(handler) for stage, handler in stages.items()}
    jax.ffi.register_ffi_target(TARGET, handlers, platform="CUDA")
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_on_cpu(compiled)), platform="cpu")
    jax.ffi.register_ffi_target_as_batch_partitionable(TARGET)


def _on_cpu(compiled: ctypes.CDLL) -> Any:
    """A handler that says what is wrong."""
    return compiled.jaxlac_cuda_on_cpu


def nvrtc() -> str:
    """The NVRTC that goes with JAX's CUDA plugin: pip's, or else the system's."""
    if override := os.environ.get("JAXLAC_NVRTC"):
        return override
    plugins = (x for x in NVRTC_FOLDERS if importlib.util.find_spec(f"jax_cuda{x}_plugin"))
    version = next(plugins, min(NVRTC_FOLDERS))
    name = f"libnvrtc.so.{version}"
    files = (Path(folder, "nvidia", NVRTC_FOLDERS[version], "lib", name) for folder in sys.path)
    return str(next((file for file in files if file.exists()), name))


def load_builtins(library: str) -> None:
    """NVRTC opens these by name, and in some releases does not look in its own folder."""
    if os.path.dirname(library):
        for file in Path(library).resolve().parent.glob("libnvrtc-builtins.so.*"):
            with contextlib.suppress(OSError):
                ctypes.CDLL(str(file))


def cache_folder() -> Path | None:
    """For compiled kernels and the self-check's results. None if there can be none."""
    with contextlib.suppress(OSError, RuntimeError):
        if not (folder := os.environ.get("JAXLAC_CACHE_DIR")):
            folder = str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxlac"))
        path = Path(folder).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path
    return None


def forget_kernels() -> None:
    """Remove the compiled kernels from the cache, and nothing else that the folder holds."""
    folder = cache_folder()
    for file in folder.glob("[0-9a-f]" * source.KEY_DIGITS + "-sm*") if folder else ():
        with contextlib.suppress(OSError):
            file.unlink()


def identify(ordinal: int) -> str:
    """The GPU's type, its driver and NVRTC. Only after `unavailable_reason` has returned None."""
    text, ask = ctypes.create_string_buffer(1024), library.opened().jaxlac_cuda_identify
    ask.restype = ctypes.c_bool
    if not ask(ordinal, text, ctypes.c_size_t(len(text))):
        raise library.UnavailableError(text.value.decode(errors="replace"))
    return text.value.decode()
