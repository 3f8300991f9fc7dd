"""The type of values in vector registers, and the means to define operations on them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

Arguments: TypeAlias = Sequence[ir.Value]
Emitter: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, Arguments], ir.Value | None]
Typed: TypeAlias = tuple[Signature, Emitter] | None
"""An operation's signature and the emitter of its code, or None for arguments that do not suit."""

Kind: TypeAlias = Any
"""The numba type of an argument. numba's own annotations leave out their attributes."""

FLOAT, INDEX = ir.FloatType(), ir.IntType(32)


def operation(function: Callable[..., Typed]) -> Callable[..., Any]:
    """Make machine code callable from compiled loops, which leave out the first argument."""
    return extending.intrinsic(prefer_literal=True)(function)


class Vectors(types.Type):
    """numba's type for `rows` vectors of `lanes` float32 numbers."""

    def __init__(self, rows: int, lanes: int) -> None:
        self.rows, self.lanes = rows, lanes
        super().__init__(f"Vectors({rows}, {lanes})")


@extending.register_model(Vectors)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: object, kind: Vectors) -> None:
        super().__init__(manager, kind, ir.ArrayType(ir.VectorType(FLOAT, kind.lanes), kind.rows))


def shaped(rows: Kind, lanes: Kind) -> Vectors | None:
    """The type for these arguments, once numba offers them as constants."""
    known = isinstance(rows, types.IntegerLiteral) and isinstance(lanes, types.IntegerLiteral)
    return Vectors(rows.literal_value, lanes.literal_value) if known else None


def shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """Emit the vector of these lanes of `a` and `b` laid end to end."""
    return builder.shuffle_vector(a, b, ir.VectorType(INDEX, len(lanes))(list(lanes)))


def call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    """Emit a call of one of LLVM's functions of vectors."""
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


@operation
def address_of(_: object, array: Kind, start: Kind) -> Typed:
    """A pointer to the entry `start` of a C-ordered array, counted as if the array were flat."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Arguments) -> ir.Value:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@operation
def call_address(_: object, address: Kind, arguments: Kind) -> Typed:
    """Call a `jit.callback` with a tuple of arguments, whose types must be exactly its own."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Arguments) -> None:
        values = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.void(types.int64, arguments), emit
