"""numba's compiler, less the work that it would do twice.

numba optimises each function and makes its machine code, and then does both again inside every caller. A
function that only kernels call needs neither. This module uses numba's internals, which is why pyproject.toml
bounds its version.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do all that these would."""
        module.data_layout = str(self.codegen.target_data)


class _PartLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the code for callers to link, and leave only the variables that numba will write to."""
        self._finalized = True
        code = self._get_module_for_linking()  # type: ignore[no-untyped-call]
        names = [each.name for each in code.global_variables if each.linkage == binding.Linkage.common]
        self._final_module = binding.parse_assembly(
            "\n".join(f'@"{name}" = common global i8* null' for name in names)
        )


class KernelCompiler(Compiler):
    library_class: Any = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # The compiler makes millions of objects, and scanning them again and again takes a tenth of its time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)  # type: ignore[no-untyped-call]
        finally:
            if was_collecting:
                gc.enable()


class PartCompiler(KernelCompiler):
    library_class = _PartLibrary
