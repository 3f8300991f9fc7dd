"""Explicit machine operations, for what the compiler does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic  # Callers leave out the first argument, which numba's types deny.
LANES = 8
STRIP = 8 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Floats:
    """Emits loads and stores of whole vectors in a C-ordered array of 32-bit elements."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        data = context.make_array(kind)(context, builder, array).data
        self.builder = builder
        self.data = builder.bitcast(data, ir.FloatType().as_pointer())

    def _at(self, start: Any, step: Any, k: int) -> Any:
        b = self.builder
        return b.gep(self.data, [b.add(start, b.mul(step, step.type(k)))])

    def load(self, start: Any, step: Any, k: int) -> Any:
        b = self.builder
        return b.load(b.bitcast(self._at(start, step, k), _VECTOR.as_pointer()), align=4)

    def splat(self, start: Any, step: Any, k: int) -> Any:
        b = self.builder
        one = b.insert_element(_VECTOR(None), b.load(self._at(start, step, k)), ir.IntType(32)(0))
        return _shuffle(b, one, one, [0] * LANES)

    def store(self, start: Any, step: Any, k: int, vector: Any) -> None:
        b = self.builder
        b.store(vector, b.bitcast(self._at(start, step, k), _VECTOR.as_pointer()), align=4)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(lanes))


@intrinsic
def four_bytes(typing: Any, source: Any, start: Any) -> Any:
    """The uint32 at any byte of a C-ordered uint8 array, in one unaligned load."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(context.make_array(source)(context, builder, args[0]).data, [args[1]])
        return builder.load(builder.bitcast(address, ir.IntType(32).as_pointer()), align=1)

    return types.uint32(source, types.intp), emit


@intrinsic
def transpose_square(
    typing: Any, source: Any, start: Any, step: Any, target: Any, to: Any, to_step: Any
) -> Any:
    """Transpose 8 × 8 elements. Starts and steps between rows count elements of the flat arrays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = [
            _Floats(context, builder, source, args[0]).load(args[1], args[2], k) for k in range(8)
        ]
        stages = (
            (1, [0, 8, 1, 9, 4, 12, 5, 13], 2),
            (2, [0, 1, 8, 9, 4, 5, 12, 13], 2),
            (4, [0, 1, 2, 3, 8, 9, 10, 11], 4),
        )
        for span, low, gap in stages:
            for k in (k for k in range(8) if not k & span):
                pair = rows[k], rows[k + span]
                rows[k] = _shuffle(builder, *pair, low)
                rows[k + span] = _shuffle(builder, *pair, [lane + gap for lane in low])
        out = _Floats(context, builder, target, args[3])
        for k, column in enumerate((0, 2, 1, 3, 4, 6, 5, 7)):
            out.store(args[4], args[5], column, rows[k])

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


@intrinsic
def scale_and_shift(
    typing: Any, source: Any, start: Any, factors: Any, terms: Any, at: Any, target: Any, to: Any
) -> Any:
    """The vector at `start`, times factors[at] plus terms[at], is stored at `to`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        read, factor, term, write = (
            _Floats(context, builder, signature.args[i], args[i]) for i in (0, 2, 3, 5)
        )
        zero = args[1].type(0)
        scalars = factor.splat(args[4], zero, 0), term.splat(args[4], zero, 0)
        write.store(args[6], zero, 0, _multiply_add(builder, read.load(args[1], zero, 0), *scalars))

    return types.void(source, types.intp, factors, terms, types.intp, target, types.intp), emit


@intrinsic
def affine_strip(typing: Any, weights: Any, f: Any, tile: Any, row: Any, out: Any) -> Any:
    """out[f, strip] = weights[f, :-1] @ tile[:, strip] + weights[f, -1], summed in registers.

    The strip is the `STRIP` elements from `row` on. `tile` and `out` are equally wide.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        factors, read, write = (
            _Floats(context, builder, signature.args[i], args[i]) for i in (0, 2, 4)
        )
        shape = context.make_array(tile)(context, builder, args[2]).shape
        count, width = cgutils.unpack_tuple(builder, shape)
        zero, one, lanes = (count.type(number) for number in (0, 1, LANES))
        first = builder.mul(args[1], builder.add(count, one))
        term = factors.splat(builder.add(first, count), zero, 0)
        sums = [cgutils.alloca_once_value(builder, term) for _ in range(STRIP // LANES)]
        with cgutils.for_range(builder, count) as step:
            factor = factors.splat(builder.add(first, step.index), zero, 0)
            start = builder.add(builder.mul(step.index, width), args[3])
            for k, total in enumerate(sums):
                added = _multiply_add(
                    builder, read.load(start, lanes, k), factor, builder.load(total)
                )
                builder.store(added, total)
        to = builder.add(builder.mul(args[1], width), args[3])
        for k, total in enumerate(sums):
            write.store(to, lanes, k, builder.load(total))

    return types.void(weights, types.intp, tile, types.intp, out), emit


@intrinsic(prefer_literal=True)
def butterfly(
    typing: Any, size: Any, source: Any, target: Any, start: Any, step: Any, signs: Any, at: Any
) -> Any:
    """A Walsh-Hadamard transform of `size` vectors, a literal power of two, held in registers.

    The vectors lie `step` elements apart from `start`. Unless `signs` is None, they are first
    multiplied by its elements from `at` on.
    """
    if not isinstance(size, types.IntegerLiteral):
        return None
    count = size.literal_value

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        read = _Floats(context, builder, source, args[1])
        rows = [read.load(args[3], args[4], k) for k in range(count)]
        if signs != types.none:
            factors, one = _Floats(context, builder, signs, args[5]), args[6].type(1)
            rows = [
                builder.fmul(row, factors.splat(args[6], one, k), flags=["contract"])
                for k, row in enumerate(rows)
            ]
        for span in (1 << stage for stage in range(count.bit_length() - 1)):
            for k in (k for k in range(count) if not k & span):
                a, b = rows[k], rows[k + span]
                rows[k] = builder.fadd(a, b, flags=["contract"])
                rows[k + span] = builder.fsub(a, b, flags=["contract"])
        write = _Floats(context, builder, target, args[2])
        for k, row in enumerate(rows):
            write.store(args[3], args[4], k, row)

    return types.void(size, source, target, types.intp, types.intp, signs, types.intp), emit
