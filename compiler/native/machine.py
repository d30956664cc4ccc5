"""LLVM text to a callable address, through a cache of object files."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from sojourn.compiler.files import replace_file

_ENGINES: dict[str, Any] = {}


def entry_address(text: str) -> int:
    """Not for two threads at once."""
    key = hashlib.sha256(f"{llvmlite.__version__} {_processor()}\n{text}".encode()).hexdigest()
    if key not in _ENGINES:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(_cached(key) or _compile(key, text)))
        engine.finalize_object()
        _ENGINES[key] = engine
    return int(_ENGINES[key].get_function_address("entry"))


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target() -> Any:
    triple, cpu, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _compile(key: str, text: str) -> bytes:
    target = _target()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    builder = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    code: bytes = target.emit_object(module)
    # The cache only saves time, so a folder that cannot be written is no error.
    with contextlib.suppress(OSError):
        _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        replace_file(_folder() / key, _checksum(key, code) + code)
    return code


def _cached(key: str) -> bytes | None:
    try:
        stored = (_folder() / key).read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _checksum(key, stored[32:]) else None


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _folder() -> Path:
    import platformdirs

    return Path(os.environ.get("SOJOURN_CACHE") or platformdirs.user_cache_dir("sojourn"))
