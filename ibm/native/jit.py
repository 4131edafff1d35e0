"""numba's decorators, set up for a deep tree of small functions.

Left alone, numba optimises and assembles every function together with all that it calls, and then does so again for
each caller, which takes minutes for the event loops. Here an inner function stays as plain IR until it is linked into
an entry point, and LLVM runs once. Should numba rename the hooks, compiling is slower and the results are the same.
"""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.errors import TypingError
from numba.core.types import unliteral

OPTIONS = {"error_model": "numpy", "_nrt": False}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


class _Unfinished(JITCodeLibrary):
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and b"alwaysinline" not in b" ".join(function.attributes):
                function.add_function_attribute("noinline")

    def finalize(self) -> None:
        self.callees, self._linking_libraries = self._linking_libraries, []
        super().finalize()

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, each function once."""
        self._ensure_finalized()
        libraries, module = [self], self._final_module.clone()
        for library in libraries:
            libraries += [x for x in dict.fromkeys(getattr(library, "callees", ())) if x not in libraries]
        for library in sorted(libraries[1:], key=lambda x: not isinstance(x, _Unfinished)):  # numba's own come last
            own = isinstance(library, _Unfinished)
            module.link_in(library._final_module if own else library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """numba would store the function's Python environment in machine code that does not exist."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Whole(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        # The loops are a few traits or events long: unrolling and vectorising them slows both compiling and running.
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Pipeline(Compiler):
    library_class: Any = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class EntryPipeline(_Pipeline):
    library_class = _Whole


def _as_declared(function: Callable[..., Any], annotation: Any, given: Any) -> Any:
    """Compile one version of a function, not one for each literal or width of integer. Refuse the wrong struct."""
    if struct := getattr(annotation, "pointer", None):
        if not given.can_convert_to(None, struct):
            raise TypingError(f"{function.__name__} takes a {struct}, not a {given}")
        return struct
    whole = isinstance(given, types.Integer | types.Boolean)
    return _SCALARS[annotation] if whole and annotation in _SCALARS else unliteral(given)


def _dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=_Pipeline, **OPTIONS, **options)
    dispatcher = jit(function)
    typed = dispatcher.get_call_template
    declared = [x.annotation for x in inspect.signature(function).parameters.values()]

    def template(args: Any, keywords: Any) -> Any:
        return typed(tuple(_as_declared(function, *pair) for pair in zip(declared, args, strict=True)), keywords)

    dispatcher.get_call_template = template
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Mark a function that only compiled code calls."""
    return _dispatcher(function, forceinline=False)


def inlined(function: Callable[..., Any]) -> Any:
    """The same, for a function that is copied into its callers."""
    return _dispatcher(function, forceinline=True)
