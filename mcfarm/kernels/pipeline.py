"""numba's compiler, less the work that kernels do not need. It is a first run's main cost.

numba optimises each function three times, inlined ones included, to prune reference counts. Kernels
have none, so here LLVM optimises a kernel once, with all that it inlines. Should numba rename a
pass or an overridden method, it merely does that work again. But `_optimize_final_module` uses two
of its private names, and fails without them.
"""

from llvmlite.binding import ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager

# They serve `with`, closures, comprehensions, `raise`, array expressions and `literal_unroll`.
_UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class Compiler(CompilerBase):
    """The `pipeline_class` of kernels and of the functions that they inline."""

    def define_pipelines(self) -> list[PassManager]:
        """Return numba's own pipeline, without the unused passes."""
        state = self.state
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [x for x in pipeline.passes if x[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]
