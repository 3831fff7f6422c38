"""Quicker ways through numba's compiler: helpers linked as LLVM IR, and code optimised for size.

numba optimises every function and emits its machine code, along with wrappers for calls from Python
and C. It then repeats that work inside each caller, and each caller's caller. A helper here is only
translated to IR, so the optimiser first sees it in the function that Python calls.

This uses numba's internals, and is tested on numba 0.61 and 0.68. Each of them is imported by name,
so that compiling.py can fall back to ``njit`` if one is missing.
"""

import copy
import operator
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from llvmlite.binding import parse_assembly
from numba import njit, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NopythonRewrites
from numba.core.utils import OPERATORS_TO_BUILTINS
from numba.extending import intrinsic, lower_builtin, type_callable


class _UnoptimisedLibrary(JITCodeLibrary):
    """A function's IR with that of its callees, which is neither optimised nor loaded."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _can_add_attributes() -> bool:
    """Whether llvmlite adds an attribute to a function. Version 0.44 adds it to the result."""
    module = parse_assembly("define i32 @f() { ret i32 0 }")
    module.get_function("f").add_function_attribute("optsize")
    return "optsize i32" not in str(module)


class _CompactLibrary(JITCodeLibrary):
    """A function's IR with that of its callees, which is optimised once, and for size."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if _can_add_attributes() and not function.is_declaration:
                function.add_function_attribute("optsize")
        # numba runs the whole pipeline twice, the first time to prune reference counts.
        pipeline = self._codegen._module_pass_manager()
        if isinstance(pipeline, tuple):
            passes, builder = pipeline
            passes.run(self._final_module, builder)
        else:  # numba 0.61
            super()._optimize_final_module()


class _Operator(types.Function):
    """The type of an operator such as ``+`` or ``[]``, which remembers its scalar signatures.

    numba tries each of an operator's dozens of definitions again, several times for every use.
    """

    def __init__(self, templates: tuple[Any, ...]) -> None:
        super().__init__(templates)
        self._signatures: dict[tuple[Any, ...], Any] = {}

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        signature = self._signatures.get(tuple(args)) or super().get_call_type(context, args, kws)
        # An operation on whole arrays may be compiled for the caller's own options.
        if isinstance(signature.return_type, types.Number | types.Boolean):
            self._signatures[tuple(args)] = signature
        return signature


_operator_type = cache(_Operator)  # numba's own table of types would not keep one alive


def _extremum(replaces: Callable[[Any, Any], Any]) -> Any:
    """``min`` or ``max`` of two numbers. numba compiles its own as a function, for each caller."""

    @intrinsic
    def extremum(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_pairs(types.unliteral(first), types.unliteral(second))

        def generate(context: Any, builder: Any, signature: Any, numbers: Any) -> Any:
            compare = context.get_function(replaces, types.boolean(kind, kind))
            return builder.select(compare(builder, numbers[::-1]), *numbers[::-1])

        return kind(kind, kind), generate

    return extremum


_MIN, _MAX = _extremum(operator.lt), _extremum(operator.gt)


class _Compiler(Compiler):
    """numba's compiler, with a private copy of the typing context that has the quicker types above.

    It leaves out the pass that fuses expressions of whole arrays, since the loops here have none.
    """

    def define_pipelines(self) -> Any:
        shared = self.state.typingctx

        def resolve_value_type(value: Any) -> Any:
            value = _MIN if value is min else _MAX if value is max else value
            kind = shared.resolve_value_type(value)
            is_operator = isinstance(kind, types.Function) and value in OPERATORS_TO_BUILTINS
            return _operator_type(kind.templates) if is_operator else kind

        private = copy.copy(shared)
        private.resolve_value_type = resolve_value_type
        self.state.typingctx = self.state.targetctx.typing_context = private
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0] is not NopythonRewrites]
        return pipelines


class CompactCompiler(_Compiler):
    """A compiler that tells LLVM not to unroll loops or to make several versions of them."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _CompactLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


def linked(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Make ``function`` callable from compiled code, with these options of ``njit``.

    It counts references to arrays only if its caller does. A call from Python, as in a test,
    compiles a copy of its own.
    """
    standalone = cache(lambda: njit(**options)(function))

    @wraps(function)
    def helper(*arguments: Any) -> Any:
        return standalone()(*arguments)

    @cache
    def translate(argument_types: tuple[Any, ...], counts_references: bool) -> Any:
        return _translate(function, argument_types, {"_nrt": counts_references} | options)

    @wraps(function)  # numba binds the arguments by this signature
    def return_type(*argument_types: Any) -> Any:
        plain_types = tuple(map(types.unliteral, argument_types))
        return translate(plain_types, ConfigStack().top().nrt).signature

    def emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = translate(signature.args, context.enable_nrt)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    type_callable(helper)(lambda context: return_type)
    lower_builtin(helper, types.VarArg(types.Any))(emit_call)
    return helper


def _translate(function: Any, argument_types: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Run numba's compiler as far as the IR, and return its ``CompileResult``."""
    flags, target = Flags(), cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _UnoptimisedLibrary(target.codegen(), function.__qualname__)
    compiler = _Compiler(
        cpu_target.typing_context, target, library, argument_types, None, flags, {}
    )
    return compiler.compile_extra(function)
