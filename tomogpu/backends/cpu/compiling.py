"""Numba's compiler, without the work that our kernels do not need: a first use waits for it.

Numba optimises each function that a kernel calls, makes machine code of it, and does both again within the kernel.
Here only the kernel gets either.
"""

import gc
import pickle
from functools import cached_property
from typing import Any

import numba.core.codegen
import numba.core.compiler
import numba.core.registry
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.untyped_passes import IRProcessing

from tomogpu.backends.cpu.extremes import OwnExtremes

# No kernel has a closure, a comprehension, a `with`, or arithmetic on whole arrays.
_NEEDLESS = "inline_closure_likes", "with_lifting", "nopython_rewrites"


class _KernelCode(numba.core.codegen.JITCodeLibrary):
    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.parts: dict[_PartCode, None] = {}
        self.others: list[Any] = []
        """What it calls of Numba's own."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith("_ZN7cpython"):  # it only unpacks the arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        """Leave it to the passes over the whole module."""

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _PartCode):
            self.parts[library] = None
        for other in library.others if isinstance(library, _PartCode) else [library]:
            if other not in self.others:
                self.others.append(other)
                super().add_linking_library(other)

    def finalize(self) -> None:
        for part in self.parts:
            self.add_llvm_module(part.for_kernels.clone())
        self.linked()
        super().finalize()

    def linked(self) -> None:
        """Called once the parts are in, and before anything is optimised."""


class _PartCode(_KernelCode):
    def linked(self) -> None:
        """Keep a copy for the kernels. LLVM spends no work on what is available elsewhere."""
        own = next(self.get_defined_functions()).module
        self.for_kernels = own.clone()
        for module, linkage in ((self.for_kernels, "linkonce_odr"), (own, "available_externally")):
            for function in module.functions:
                if not function.is_declaration and function.linkage.name in ("external", "linkonce_odr"):
                    function.linkage = linkage


class _Compiler(numba.core.compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        kind = _PartCode if self.state.flags.no_cpython_wrapper else _KernelCode
        self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)

    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.passes = [step for step in passes.passes if step[0].name() not in _NEEDLESS]
        passes.add_pass_after(OwnExtremes, IRProcessing)
        passes.finalize()
        return [passes]


class Part(numba.core.registry.CPUDispatcher):
    """A function that only kernels call."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = {"nopython": True, "no_cfunc_wrapper": True, "no_cpython_wrapper": True} | options
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Compile once for all constant arguments. LLVM folds them in all the same."""
        return super().get_call_template([types.unliteral(kind) for kind in args], kws)


class Kernel(Part):
    """A function that Python calls. For another kernel it is a `Part`."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._options = options
        super().__init__(function, options | {"nogil": True, "no_cpython_wrapper": False})

    @cached_property
    def _part(self) -> Part:
        return Part(self.py_func, self._options)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._part)

    def compile(self, sig: Any) -> Any:
        """Hold the garbage collector meanwhile, which would take a seventh of the time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            with global_compiler_lock:
                return self._despite_the_cache(sig)
        finally:
            if collecting:
                gc.enable()

    def _despite_the_cache(self, sig: Any) -> Any:
        try:
            return super().compile(sig)
        except OSError:
            if tuple(sig) not in self.overloads:  # else it is compiled, and the disk is full
                raise
        except (pickle.UnpicklingError, EOFError):  # a file was cut short
            self.recompile()
        return super().compile(sig)
