"""Compiling a kernel for this machine's own instruction set, into a cache that processes share."""

import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import filelock
import platformdirs

from ..errors import DeviceError
from .kernel import Kernel, kernel_source

_FLAGS = (
    *("-x", "c++", "-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden"),
    *("-fno-exceptions", "-fno-rtti", "-fno-math-errno", "-fno-strict-aliasing", "-ffp-contract=fast"),
    "-Wno-psabi",
)
NO_COMPILER = (
    "the CPU path needs a C++ compiler, and none was found. Install g++ or clang++ (`apt install g++`, "
    "`xcode-select --install`), or run `pip install ziglang`, or set CXX"
)


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]  # with all flags
    version: str
    fingerprint: str  # its predefined macros, which spell out the instruction set


def cache_folder() -> Path:
    """NLCTF_CACHE_DIR, or the user's cache folder."""
    folder = Path(os.environ.get("NLCTF_CACHE_DIR") or platformdirs.user_cache_dir("nlctf-gpu"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DeviceError(f"cannot make the kernel cache {folder} ({error}): set NLCTF_CACHE_DIR") from None
    return folder


def find_compiler() -> Compiler:
    """CXX if it is set, then the system's compiler, then the `ziglang` package."""
    if chosen := os.environ.get("CXX"):
        command = shlex.split(chosen)
    elif found := next(filter(None, map(shutil.which, ("g++", "clang++", "c++"))), None):
        command = [found]
    elif importlib.util.find_spec("ziglang"):
        command = [sys.executable, "-m", "ziglang", "cc"]
    else:
        raise DeviceError(NO_COMPILER)
    return _examine(tuple(command), os.environ.get("NLCTF_HOST_FLAGS"))


@functools.cache
def _examine(command: tuple[str, ...], machine_flags: str | None) -> Compiler:
    if machine_flags is None:
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        machine_flags = "-march=native -mprefer-vector-width=512" if is_x86 else "-mcpu=native"
    machine = shlex.split(machine_flags)
    version = _run([*command, "--version"]).partition("\n")[0]
    macros = _run([*command, *machine, "-x", "c++", "-dM", "-E", "-"])
    return Compiler((*command, *machine, *_FLAGS), version, "\n".join(sorted(macros.splitlines())))


def _run(command: list[str]) -> str:
    try:
        finished = subprocess.run(command, input="", capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise DeviceError(f"cannot run the compiler {command[0]} ({error.strerror}): {NO_COMPILER}") from None
    if finished.returncode:
        raise DeviceError(f"the C++ compiler failed: {shlex.join(command)}\n{finished.stderr[-4000:]}")
    return finished.stdout


def build(kernel: Kernel) -> Path:
    """The kernel's shared library, compiled now unless the cache has it."""
    compiler = find_compiler()
    source, key = _source_and_key(kernel, compiler)
    library = cache_folder() / f"{kernel.name}-{key}.so"
    if library.exists():
        return library
    try:
        with filelock.FileLock(library.with_suffix(".lock")):
            if not library.exists():
                _announce()
                _compile(compiler, source, library)
    except OSError as error:
        raise DeviceError(f"cannot write to {library.parent} ({error}): set NLCTF_CACHE_DIR") from None
    return library


@functools.cache
def _source_and_key(kernel: Kernel, compiler: Compiler) -> tuple[str, str]:
    source = kernel_source(kernel, "host")
    return source, hashlib.sha256(repr((source, compiler)).encode()).hexdigest()[:20]


def _compile(compiler: Compiler, source: str, library: Path) -> None:
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        source_file, built = Path(folder, "kernel.cpp"), Path(folder, library.name)
        source_file.write_text(source, encoding="utf-8")
        _run([*compiler.command, str(source_file), "-o", str(built)])
        built.replace(library)  # whole or absent, even where the lock does not work


@functools.cache
def _announce() -> None:
    print("Compiling kernels for this CPU. It takes some seconds, and they are cached.", file=sys.stderr)
