"""numba's compiler, changed to optimise and emit each piece of code only once.

An entry is a function that Python calls. By default, numba optimises and emits each function on its
own, and again inside each caller up to the entry. Here only an entry is optimised and emitted. When
a kernel calls an entry, it calls a second copy that is compiled as a callee.
"""

import gc
from typing import Any

import numba
from numba.core import config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class EntryCode(JITCodeLibrary):
    """Code that is linked with all its callees, and then optimised in one go."""

    def _callees(self) -> list[Any]:
        """Return the code that this calls at any depth, each piece after all that call it."""
        direct = self._linking_libraries
        every = [piece for code in direct for piece in (code, *getattr(code, "callees", ()))]
        return list(dict.fromkeys(every[::-1]))[::-1]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else [made]  # numba 0.61 has no builder
        passes.run(self._final_module, *builder)

    def finalize(self) -> None:
        """Link, optimise and emit."""
        self._linking_libraries: list[Any] = self._callees()
        super().finalize()


class _CalleeCode(EntryCode):
    """Code that is left to an entry to link, optimise and emit."""

    def finalize(self) -> None:
        self.callees, self._finalized = self._callees(), True
        self._get_module_for_linking()  # this keeps a copy for the entries
        for function in self.get_defined_functions():
            function.linkage = "available_externally"
        self._codegen._add_module(self._final_module)  # numba needs its variables to exist
        self._finalize_specific()


class _Function(CPUDispatcher):
    def __init__(self, function: Any, code: type[EntryCode], options: dict[str, Any]) -> None:
        def compiler(typing: Any, target: Any, _: Any, *rest: Any) -> Compiler:
            library = code(target.codegen(), function.__qualname__)
            library.enable_object_caching()
            return Compiler(typing, target, library, *rest)

        super().__init__(function, {}, _OPTIONS | options, compiler)

    def compile(self, signature: Any) -> Any:
        """Compile even under NUMBA_DISABLE_JIT, since Python cannot run our vector instructions."""
        disabled, config.DISABLE_JIT, collecting = config.DISABLE_JIT, 0, gc.isenabled()
        gc.disable()  # garbage collection would take a fifth of the compile time
        try:
            return super().compile(signature)
        finally:
            config.DISABLE_JIT = disabled
            if collecting:
                gc.enable()


class Callee(_Function):
    """A function that only kernels call, with numba's options."""

    def __init__(self, function: Any, **options: Any) -> None:
        super().__init__(function, _CalleeCode, options | {"no_cpython_wrapper": True})

    def __call__(self, *arguments: Any) -> None:
        """Refuse, since there is no machine code to run."""
        raise TypeError(f"Only kernels can call {self.__name__}. Make it a @kernel.")

    def get_call_template(self, types: Any, named: Any) -> Any:
        """Type a call without its constants, or numba would compile the callee for each value."""
        return super().get_call_template(tuple(map(numba.types.unliteral, types)), named)


class Entry(_Function):
    """A function that Python or a pipeline calls, with numba's options."""

    def __init__(self, function: Any, code: type[EntryCode] = EntryCode, **options: Any) -> None:
        self._twin = Callee(function, **options)
        super().__init__(function, code, options)

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_
