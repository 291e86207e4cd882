"""Machine code for this processor: made by LLVM, kept on disk where that is possible, and linked into the process."""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_ENTRY = "entry"
_DIGEST_BYTES = hashlib.sha256().digest_size
# Each owns the memory that its code runs in.
_engines: list[Any] = []


def fingerprint(description: bytes) -> str:
    """A folder may be shared by unlike machines, so the processor is part of it."""
    llvm = _llvm()
    machine = (llvm.llvm_version_info, llvm.get_process_triple(), *_processor())
    return hashlib.sha256(description + repr(machine).encode()).hexdigest()[:24]


def emit(text: str, name: str) -> bytes | None:
    """An object file with the named function. None if that calls others, which a later process might lack."""
    module = _llvm().parse_assembly(text)
    if any(each.is_declaration and not each.name.startswith("llvm.") for each in module.functions):
        return None
    module.get_function(name).name = _ENTRY
    return _target().emit_object(module)


def link(code: bytes) -> int:
    """The address of its function."""
    llvm = _llvm()
    _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(_ENTRY)


def kept(name: str) -> bytes | None:
    """A damaged file would crash the process, so each begins with its digest."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{name}.o").read_bytes()
            if content[:_DIGEST_BYTES] == hashlib.sha256(code := content[_DIGEST_BYTES:]).digest():
                return code
    return None


def keep(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as staging:
                (whole := Path(staging) / name).write_bytes(hashlib.sha256(code).digest() + code)
                whole.replace(folder / f"{name}.o")
            return


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "qnlog"]
    folders = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qnlog")
    return folders


@cache
def _llvm() -> Any:
    from llvmlite import binding

    # Older versions need this call, and newer ones refuse it.
    with suppress(RuntimeError):
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def _processor() -> tuple[str, str]:
    try:
        return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return _llvm().get_host_cpu_name(), ""


def _target() -> Any:
    """With the settings that Numba gives its own. An engine takes it over, so each needs a new one."""
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(*_processor(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True)
