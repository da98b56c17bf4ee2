"""Finding the compiled kernel, and registering it only if this jaxlib will accept it."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jaxlib

TARGET = "jaxlac_kernel"
SOURCES = Path(__file__).parents[1]
FILE = "libjaxlac_kernel.so"
# An install leaves this in place of the kernel if a compiler was found, and the build failed.
FAILED_COMPILER = "failed_compiler.txt"
INSTRUCTION_SETS = ("avx512", "avx2", "baseline")
# The newest version of XLA's FFI that the kernel is known to run on.
NEWEST_TESTED_FFI = (0, 5)

_TRIAL = """
import ctypes, sys, jax
handler = jax.ffi.pycapsule(ctypes.CDLL(sys.argv[1]).jaxlac_handler)
jax.ffi.register_ffi_target("trial", handler, platform="cpu")
jax.numpy.zeros(1).block_until_ready()
"""
_lock = threading.Lock()


class UnavailableError(RuntimeError):
    """The native kernel cannot be used; the message says what is missing."""


def unavailable_reason() -> str | None:
    """Why the kernel cannot be used, or None once it is registered."""
    with _lock:
        return _attempt()


@functools.cache
def _attempt() -> str | None:
    try:
        library = opened()
        _check_sources(library)
        instruction_set()
        _check_version(library)
    except UnavailableError as error:
        return str(error)
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jaxlac_handler), platform="cpu")
    jax.ffi.register_ffi_target_as_batch_partitionable(TARGET)
    return None


def path() -> Path:
    return Path(os.environ.get("JAXLAC_KERNEL") or _installed(FILE))


def _installed(name: str) -> Path:
    # An editable install keeps the sources and the built files in different folders.
    folders = sys.modules[__name__.rpartition(".")[0]].__path__
    candidates = [Path(folder, name) for folder in folders]
    return next((file for file in candidates if file.exists()), candidates[0])


def _why_missing() -> str:
    reinstall = "reinstall jaxlac with pip's --force-reinstall --no-deps --no-cache-dir"
    if os.environ.get("JAXLAC_KERNEL"):
        return f"JAXLAC_KERNEL names {path()}, which does not exist. Unset it"
    if sys.platform == "win32":
        return "its kernel does not build on Windows. Install jaxlac in WSL"
    if (note := _installed(FAILED_COMPILER)).exists():
        return (
            f"its kernel failed to build, although there is a compiler ({note.read_text('utf-8')})."
            f" To see the error, set JAXLAC_REQUIRE_KERNEL=1 and {reinstall}. Mend that, or name "
            "another compiler in CXX"
        )
    if ((root := SOURCES.parents[2]) / "CMakeLists.txt").exists():
        return (
            f"jaxlac was imported from its source folder {root}, which has no compiled kernel. "
            "Work in another folder, or have a C++17 compiler and install with pip's --editable"
        )
    return (
        "jaxlac was installed without its compiled kernel. Install a C++17 compiler (GCC or "
        f"Clang), then {reinstall}"
    )


@functools.cache
def opened() -> ctypes.CDLL:
    if not path().exists():
        raise UnavailableError(_why_missing())
    try:
        return ctypes.CDLL(str(path()))
    except OSError as error:
        raise UnavailableError(
            f"the compiled kernel does not load ({error}). Reinstall jaxlac"
        ) from None


@functools.cache
def instruction_set() -> str:
    """Select the best instruction set, or the one that JAXLAC_ISA names."""
    select = opened().jaxlac_select
    select.restype = ctypes.c_bool
    wanted = os.environ.get("JAXLAC_ISA")
    for name in (wanted,) if wanted else INSTRUCTION_SETS:
        if select(name.encode()):
            return name
    if wanted:
        raise UnavailableError(f"JAXLAC_ISA={wanted} is not an instruction set of this processor")
    raise UnavailableError("the kernel was compiled for another processor. Reinstall jaxlac")


def installed_ffi() -> tuple[int, ...] | None:
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))) or None


def digest() -> str:
    """A hash of the C++ sources, computed as CMakeLists.txt computes it."""
    files = sorted((x for x in SOURCES.rglob("*") if x.suffix in (".h", ".cc")), key=str)
    hashes = "".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256(hashes.encode()).hexdigest()


def _check_sources(library: ctypes.CDLL) -> None:
    """A library from other sources may number the operands differently, and read the wrong ones."""
    if built_from := getattr(library, "jaxlac_digest", None):
        built_from.restype = ctypes.c_char_p
    if not built_from or built_from().decode() != digest():
        raise UnavailableError(
            f"the compiled kernel {path()} was built from another version of jaxlac's sources. "
            "Reinstall jaxlac"
        )


def _check_version(library: ctypes.CDLL) -> None:
    """A handler that XLA refuses breaks JAX's CPU back end for good, so it must not be offered."""
    built, installed = (library.jaxlac_ffi_major(), library.jaxlac_ffi_minor()), installed_ffi()
    if installed is not None and built <= installed <= NEWEST_TESTED_FFI:
        return
    too_old = installed is not None and installed < built
    if too_old or not _accepted_elsewhere():
        raise UnavailableError(
            f"jaxlib {jaxlib.__version__} does not accept the compiled kernel (XLA FFI "
            f"{installed}, built for {built}). Upgrade {'jaxlib' if too_old else 'jaxlac'}"
        )


def _accepted_elsewhere() -> bool:
    """Try the registration in a process that we can afford to break."""
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL, str(path())],
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
            capture_output=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0
