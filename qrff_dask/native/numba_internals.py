"""Every use of llvmlite, and of a private or undocumented name of numba.

A new release of either may rename such a name, or accept it and ignore it. That could make a loop
slow without a sign, or make LLVM end the process. So each use is checked here, and a failed check
raises a QrffError. The checks that need the compiler run only when a loop is not in the cache.
"""

import functools
import inspect
import operator
import pickle
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from fnmatch import fnmatch
from itertools import filterfalse
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite.binding
import locket
import numba
import xxhash
from llvmlite import ir
from numba import extending, types

from qrff_dask.errors import QrffError

NumbaType: TypeAlias = Any
"""The numba type of an argument. numba's own annotations leave out the attributes of its types."""

Value: TypeAlias = ir.Value
"""A value in the LLVM code that is being written."""

VERSIONS = f"numba {numba.__version__} and llvmlite {llvmlite.__version__}"
_TESTED_NUMBA = "0.68"
_LOCK_TIMEOUT_SECONDS = 10


def _incompatible(cause: str) -> QrffError:
    return QrffError(
        f"qrff_dask cannot compile its loops with {VERSIONS}: {cause}. Upgrade qrff_dask, or "
        f"install the numba that it was tested with: pip install 'numba=={_TESTED_NUMBA}.*'."
    )


def _attribute(owner: object, path: str) -> Any:
    """Return the undocumented attribute at this dotted path."""
    try:
        return operator.attrgetter(path)(owner)
    except AttributeError as error:
        raise _incompatible(f"numba has no {path}") from error


def cpu_features() -> list[str]:
    """Return the features of the processor that numba compiles for, such as "+avx2"."""
    features = _attribute(numba, "config.CPU_FEATURES")
    if features is None and _attribute(numba, "config.ENABLE_AVX"):
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return (features or "").split(",")


# Writing LLVM code

INT32 = ir.IntType(32)


def float_vector(lanes: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), lanes)


def int_vector(lanes: int) -> ir.VectorType:
    return ir.VectorType(INT32, lanes)


class Vectors(types.Type):
    """numba's type for `rows` vectors of `lanes` float32 numbers, which stay in registers."""

    def __init__(self, rows: int, lanes: int) -> None:
        self.rows, self.lanes = rows, lanes
        super().__init__(f"Vectors({rows}, {lanes})")


@extending.register_model(Vectors)
class _VectorsModel(_attribute(extending, "models.PrimitiveModel")):  # type: ignore[misc]
    def __init__(self, manager: object, shape: Vectors) -> None:
        super().__init__(manager, shape, ir.ArrayType(float_vector(shape.lanes), shape.rows))


class CodeWriter:
    """Writes the LLVM instructions for one call of an operation.

    `builder` is llvmlite's IRBuilder, whose documented methods may be used directly.
    """

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any) -> None:
        self._context, self.builder = context, builder
        self.argument_types, self.result_type = signature.args, signature.return_type

    def pointers(self, array: Value, *indices: Value) -> list[Value]:
        """Return pointers to these flat indices of the array that is the first argument."""
        fields = self._context.make_array(self.argument_types[0])
        data = fields(self._context, self.builder, array).data
        return [self.builder.gep(data, [index]) for index in indices]

    def to_vector(self, number: Value, number_type: NumbaType) -> Value:
        """Convert a number of any type to a float32 vector of one lane."""
        single = self._context.cast(self.builder, number, number_type, types.float32)
        return self.builder.insert_element(float_vector(1)(None), single, INT32(0))

    def unpack(self, packed: Value) -> list[Value]:
        """Return the items of a tuple, or the rows of `Vectors`."""
        return [self.builder.extract_value(packed, i) for i in range(len(packed.type))]

    def pack(self, items: Sequence[Value]) -> Value:
        """Join numbers into a tuple, or rows into `Vectors`."""
        packed = ir.ArrayType(items[0].type, len(items))(ir.Undefined)
        for i, item in enumerate(items):
            packed = self.builder.insert_value(packed, item, i)
        return packed

    def shuffle(self, a: Value, b: Value, lanes: Sequence[int]) -> Value:
        """Return a vector of the given lanes of `a` and `b` laid end to end."""
        return self.builder.shuffle_vector(a, b, int_vector(len(lanes))(list(lanes)))

    def math(self, name: str, *rows: Value) -> Value:
        """Apply one of LLVM's elementwise functions, such as "rint", to float32 vectors."""
        return self.intrinsic(f"{name}.v{rows[0].type.count}f32", rows[0].type, *rows)

    def prefetch(self, pointer: Value) -> None:
        byte = self.builder.bitcast(pointer, ir.IntType(8).as_pointer())
        for_reading, second_level, as_data = INT32(0), INT32(2), INT32(1)
        self.intrinsic("prefetch.p0", ir.VoidType(), byte, for_reading, second_level, as_data)

    def prefer_vector_bits(self, bits: int) -> None:
        """Tell LLVM how wide the vectors of the function being written should be."""
        # llvmlite's own `add` accepts only the attributes that take no value.
        set.add(self.builder.function.attributes, f'"prefer-vector-width"="{bits}"')

    def intrinsic(self, name: str, result_type: ir.Type, *arguments: Value) -> Value:
        """Call the function that LLVM has built in under this name."""
        name, module = f"llvm.{name}", self.builder.module
        if name not in module.globals:
            signature = ir.FunctionType(result_type, [argument.type for argument in arguments])
            _check_intrinsic(ir.Function(module, signature, name))
        return self.builder.call(module.get_global(name), arguments)


def _check_intrinsic(declaration: ir.Function) -> None:
    # LLVM takes an unknown name for an outside function, and ends the process when it cannot link
    # it. An intrinsic that it knows can be told by the attributes that it adds to the declaration.
    with suppress(RuntimeError):
        if "nounwind" in str(llvmlite.binding.parse_assembly(str(declaration))):
            return
    raise _incompatible(f"LLVM has no intrinsic {declaration.name}")


Emit: TypeAlias = Callable[..., Value | None]
"""A function that takes a `CodeWriter` and an operation's arguments, and returns its result."""

Definition: TypeAlias = tuple[Any, Emit] | None
"""An operation's signature and the function that writes it, or None for unsuitable arguments."""


def _as_codegen(emit: Emit) -> Callable[..., Value | None]:
    return lambda context, builder, sig, args: emit(CodeWriter(context, builder, sig), *args)


def operation(define: Callable[..., Definition]) -> Callable[..., Any]:
    """Define a function for compiled loops by the LLVM code that each call of it becomes.

    `define` runs while a loop is being compiled, and is given the types of the arguments.
    """

    @functools.wraps(define)
    def typed(context: object, *argument_types: NumbaType) -> tuple | None:
        definition = define(*argument_types)
        return definition and (definition[0], _as_codegen(definition[1]))

    # numba reads the parameters' names, and expects the first to be for its typing context.
    context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_ONLY)
    parameters = [context, *inspect.signature(define).parameters.values()]
    typed.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return extending.intrinsic(prefer_literal=True)(typed)


def define_operator(function: Callable[..., Any], result_type: Callable, emit: Emit) -> None:
    """Give a binary operator a meaning in compiled loops, for `Vectors` and numbers."""
    extending.type_callable(function)(lambda _: lambda a, b: result_type(a, b))
    for operands in (Vectors, Vectors), (Vectors, types.Number), (types.Number, Vectors):
        extending.lower_builtin(function, *operands)(_as_codegen(emit))


@operation
def call_address(address: NumbaType, arguments: NumbaType) -> Definition:
    """Call a `callback` with a tuple of arguments, whose types must be exactly its own."""

    def emit(code: CodeWriter, address: Value, packed: Value) -> None:
        values = code.unpack(packed)
        signature = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        code.builder.call(code.builder.inttoptr(address, signature.as_pointer()), values)

    return types.void(types.int64, arguments), emit


@operation
def address_of(array: NumbaType, index: NumbaType) -> Definition:
    """Return a `pointer` to an element of a C-ordered array, indexed as if the array were flat."""
    signature = types.CPointer(array.dtype)(array, types.intp)
    return signature, lambda code, array, index: code.pointers(array, index)[0]


# Compiling

# Loops are serial and release the GIL, because numba's own threads can abort under Dask's. Fused
# multiply-add is the only liberty taken with floating point. Loops allocate nothing, so they need
# no reference counts (`_nrt`). Each wrapper that is left out saves compiling a function once more.
_CALLBACK_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "_nrt": False,
}
_LOOP_OPTIONS: dict[str, Any] = _CALLBACK_OPTIONS | {"no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = _LOOP_OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}


def inline(function: Callable[..., Any]) -> Any:
    """Mark a helper, which is compiled into each loop that calls it. Python cannot call it."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def compile_cached(function: Callable[..., None], signature: Any, tag: str, *, for_c: bool) -> Any:
    """Compile a loop, or a C function if `for_c`, unless the cache has it under this `tag`."""
    if _attribute(numba, "config.DISABLE_JIT"):
        raise QrffError("qrff_dask's loops run only when compiled. Unset NUMBA_DISABLE_JIT.")
    jit, options = (numba.cfunc, _CALLBACK_OPTIONS) if for_c else (numba.njit, _LOOP_OPTIONS)
    compiler: Any = functools.partial(jit, signature, **options)
    # numba names its cache files after the function. With the tag in the name, each index file has
    # a single entry, so workers that share a folder cannot mix up each other's machine code.
    function.__qualname__ = re.sub(r"<locals>\.|[<>]", "", f"{function.__qualname__}_{tag}")
    try:
        return _through_cache(function, compiler(cache=True))
    except (RuntimeError, OSError, pickle.UnpicklingError, EOFError):
        # There is nowhere to keep the cache, or it cannot be mended. The code is the same without.
        _check_compiler()
        return compiler(cache=False)(function)


def _through_cache(function: Callable[..., None], compiler: Callable[..., Any]) -> Any:
    """Run a caching `compiler`, once the function's cache files are known to be intact or gone.

    numba checks nothing, and damaged machine code can end the process, so each file gets a
    checksum. Of workers that start together, one compiles while the others wait to load its code.
    """
    dispatcher, pattern = numba.njit(cache=True)(function), f"*{function.__qualname__}*.nb[ci]"
    folder = Path(_attribute(dispatcher, "stats.cache_path"))
    # numba is asked for the names, since another process may delete the files at any time.
    for name in ("_index_name", "_data_name_pattern"):
        if not fnmatch(_attribute(dispatcher, f"_cache._cache_file.{name}"), pattern):
            raise _incompatible(f"numba writes no cache files named {pattern}")

    with ExitStack() as stack:
        files = list(folder.glob(pattern))
        if not files or not all(map(_is_intact, files)):
            _check_compiler()
            with suppress(locket.LockError, OSError):  # Without the lock, work is only repeated.
                lock = locket.lock_file(folder / "compiling.lock", timeout=_LOCK_TIMEOUT_SECONDS)
                stack.enter_context(lock)
            for file in filterfalse(_is_intact, folder.glob(pattern)):
                file.unlink(missing_ok=True)
        compiled = compiler(function)
        with suppress(OSError):
            for file in filterfalse(_is_intact, folder.glob(pattern)):
                Path(f"{file}.sum").write_bytes(xxhash.xxh64_digest(file.read_bytes()))
    return compiled


def _is_intact(file: Path) -> bool:
    try:
        return Path(f"{file}.sum").read_bytes() == xxhash.xxh64_digest(file.read_bytes())
    except OSError:
        return False


@functools.cache
def _check_compiler() -> None:
    """Compile a tiny helper that needs each undocumented feature, and inspect its LLVM code."""
    offered_types = []

    def emit(code: CodeWriter, array: Value, index: Value) -> None:
        code.pointers(array, index)
        code.to_vector(index, types.intp)
        code.prefer_vector_bits(512)

    @operation
    def use_features(array: NumbaType, constant: NumbaType) -> Definition:
        offered_types.append(constant)
        return types.void(array, types.intp), emit

    def trial(array: Any) -> Any:
        use_features(array, 0)
        return array

    try:
        helper = inline(trial)
        helper.compile((types.float32[::1],))
        (llvm_code,) = helper.inspect_llvm().values()
    except Exception as error:
        raise _incompatible(f"a trial function does not compile ({error!r})") from error
    took_effect = {
        "_nrt": "NRT_incref" not in llvm_code,
        "no_cfunc_wrapper": "cfunc." not in llvm_code,
        "no_cpython_wrapper": "cpython" not in llvm_code,
        "forceinline": "alwaysinline" in llvm_code,
        "prefer-vector-width": "prefer-vector-width" in llvm_code,
        "prefer_literal": isinstance(offered_types[0], types.IntegerLiteral),
    }
    if ignored := [name for name, effect in took_effect.items() if not effect]:
        raise _incompatible(f"setting {' and '.join(ignored)} has no effect")
