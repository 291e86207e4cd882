"""Machine code for this processor: made by LLVM, and linked into the process."""

import ctypes
import mmap
import sys
from contextlib import suppress
from functools import cache
from typing import Any

_ENTRY = "entry"
# Each owns the memory that its code runs in.
_engines: list[Any] = []


@cache
def may_be_run() -> bool:
    """Whether memory that was written may then be run. LLVM does not ask, and crashes where it may not."""
    if sys.platform != "linux":
        return True
    with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
        return ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(len(page)), mmap.PROT_READ | mmap.PROT_EXEC) == 0


def describe_machine() -> tuple[Any, ...]:
    return _llvm().llvm_version_info, _llvm().get_process_triple(), *_processor()


def emit(text: str, name: str) -> bytes:
    """An object file with the named function. That must call no others, which a later process might lack."""
    module = _llvm().parse_assembly(text)
    if called := [each.name for each in module.functions if each.is_declaration and not each.name.startswith("llvm.")]:
        raise LookupError(f"it calls {called[0]}")
    module.get_function(name).name = _ENTRY
    return _target().emit_object(module)


def link(code: bytes) -> int:
    """The address of its function."""
    llvm = _llvm()
    _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(_ENTRY)):
        raise LookupError("its code has no entry")
    return address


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
