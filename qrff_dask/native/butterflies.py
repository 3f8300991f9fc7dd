"""Operations that move numbers between the lanes and the rows of `Vectors`."""

from collections.abc import Callable, Iterator

from llvmlite import ir
from numba.core import cgutils

from qrff_dask.native.registers import Arguments, Kind, Typed, call, operation, shuffle

_Rows = list[ir.Value]


def _spans(size: int) -> Iterator[int]:
    return (1 << stage for stage in range(size.bit_length() - 1))


def _rearranged(value: Kind, change: Callable[[ir.IRBuilder, _Rows], _Rows]) -> Typed:
    def emit(_: object, builder: ir.IRBuilder, __: object, args: Arguments) -> ir.Value:
        return cgutils.pack_array(builder, change(builder, cgutils.unpack_tuple(builder, args[0])))

    return value(value), emit


@operation
def transposed(_: object, square: Kind) -> Typed:
    """The transpose of as many rows as lanes, a power of two."""
    size = square.lanes

    def change(builder: ir.IRBuilder, rows: _Rows) -> _Rows:
        for span in _spans(size):
            upper = [lane + size - span if lane & span else lane for lane in range(size)]
            lower = [lane + span for lane in upper]
            for k in (k for k in range(size) if not k & span):
                pair = rows[k], rows[k + span]
                rows[k], rows[k + span] = (shuffle(builder, *pair, to) for to in (upper, lower))
        return rows

    return _rearranged(square, change) if square.rows == size else None


@operation
def walsh_down(_: object, value: Kind) -> Typed:
    """The Walsh-Hadamard transform of each lane, down rows that number a power of two."""

    def change(builder: ir.IRBuilder, rows: _Rows) -> _Rows:
        for span in _spans(len(rows)):
            for k in (k for k in range(len(rows)) if not k & span):
                a, b = rows[k], rows[k + span]
                rows[k] = builder.fadd(a, b, flags=["contract"])
                rows[k + span] = builder.fsub(a, b, flags=["contract"])
        return rows

    return _rearranged(value, change)


@operation
def walsh_along(_: object, value: Kind) -> Typed:
    """The same transform along each row, with the same sums in the same order."""
    lanes = range(value.lanes)

    def change(builder: ir.IRBuilder, rows: _Rows) -> _Rows:
        for span in _spans(value.lanes):
            signs = rows[0].type([-1.0 if lane & span else 1.0 for lane in lanes])
            partners = [lane ^ span for lane in lanes]
            rows = [
                call(builder, "fmuladd", row, signs, shuffle(builder, row, row, partners))
                for row in rows
            ]
        return rows

    return _rearranged(value, change)
