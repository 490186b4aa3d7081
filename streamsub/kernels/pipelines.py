"""Numba's compiler, without the work that kernels have no use for, which is over a quarter of its time.

Numba optimises each function by itself, then its module, and makes machine code of it; and it does the last
two again in every caller that the function is linked into. It also looks for closures and array
expressions, of which kernels have none.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

_IDLE_PASSES = (InlineClosureLikes, NopythonRewrites)


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """The passes over the whole module repeat these."""
        ll_module.data_layout = self._codegen._data_layout


class _HelperLibrary(_KernelLibrary):
    """Its code runs only as a part of the kernels that it is linked into."""

    def _optimize_final_module(self) -> None:
        """Each kernel optimises its own copy."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which LLVM emits nothing
        super()._finalize_final_module()  # type: ignore[no-untyped-call]


class _ApartLibrary(_HelperLibrary):
    """Its function is called, not copied into its callers."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration and self.name in function.name:
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)  # type: ignore[no-untyped-call]


class KernelCompiler(Compiler):
    _library: Any = _KernelLibrary

    def define_pipelines(self) -> Any:
        pipelines: Any = super().define_pipelines()  # type: ignore[no-untyped-call]
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0] not in _IDLE_PASSES]
        return pipelines

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self._library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class HelperCompiler(KernelCompiler):
    _library = _HelperLibrary


class ApartCompiler(KernelCompiler):
    _library = _ApartLibrary
