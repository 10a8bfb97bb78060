"""Explicit SIMD for Numba loops, whose auto-vectoriser cannot transpose or hold a tile in registers.

A *pack* is LANES float64 numbers. Buffers of packs are flat arrays that are indexed in packs, other arrays are
indexed in elements, and nothing checks bounds. LLVM maps packs onto whichever vector unit the machine has.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

_FEATURES = vars(config)["CPU_FEATURES"]
_HAS_AVX512 = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)
LANES = 8 if _HAS_AVX512 else 4
#: A tile of sums and its operands fit the registers: 32 with AVX-512, else 16.
TILE_ROWS, TILE_COLUMNS = (5, 4) if _HAS_AVX512 else (4, 3)

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_PACK = ir.VectorType(ir.DoubleType(), LANES)
_ZERO = _PACK([0.0] * LANES)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"gpytorch_cuts.pack{LANES}")


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _PackType) -> None:
        super().__init__(manager, numba_type, _PACK)


_pack = _PackType()


class _Emitter:
    """The few instructions that the operations below are written in. Integers may be given as Python ints."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def affine(self, start: Any, count: Any, step: Any = 1) -> ir.Value:
        return self.builder.add(_integer(start), self.builder.mul(_integer(count), _integer(step)))

    def compare(self, left: Any, relation: str, right: Any) -> ir.Value:
        return self.builder.icmp_signed(relation, _integer(left), _integer(right))

    def lookup(self, table: ir.Value, index: Any) -> ir.Value:
        return self.builder.sext(self.builder.load(self.builder.gep(table, [_integer(index)])), _INT64)

    def element(self, array: ir.Value, index: Any) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(array, [_integer(index)]), _PACK.as_pointer())

    def pack(self, buffer: ir.Value, index: Any) -> ir.Value:
        return self.builder.gep(self.element(buffer, 0), [_integer(index)])

    def load(self, address: ir.Value, mask: ir.Value | None = None) -> ir.Value:
        if mask is None:
            return self.builder.load(address, align=8)
        return self.call(f"llvm.masked.load.v{LANES}f64.p0", _PACK, address, _INT32(8), mask, _ZERO)

    def store(self, value: ir.Value, address: ir.Value, mask: ir.Value | None = None) -> None:
        if mask is None:
            self.builder.store(value, address, align=8)
        else:
            self.call(f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), value, address, _INT32(8), mask)

    def write(self, value: ir.Value, address: ir.Value, mask: ir.Value | None, add: bool) -> None:
        self.store(self.builder.fadd(self.load(address, mask), value) if add else value, address, mask)

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def shuffle(self, first: ir.Value, second: ir.Value, lanes: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INT32, LANES)(lanes))

    def transposed(self, packs: list[ir.Value]) -> list[ir.Value]:
        packs = list(packs)
        for bit in (1 << level for level in range(LANES.bit_length() - 1)):
            low = [(lane ^ bit) + LANES if lane & bit else lane for lane in range(LANES)]
            for row in (row for row in range(LANES) if not row & bit):
                pair = packs[row], packs[row + bit]
                packs[row], packs[row + bit] = (self.shuffle(*pair, [i + by for i in low]) for by in (0, bit))
        return packs

    def cases(self, condition: ir.Value) -> Iterator[bool]:
        """Emit a loop's body twice, once for each value of the condition."""
        with self.builder.if_else(condition) as branches:
            for value, branch in zip((True, False), branches, strict=True):
                with branch:
                    yield value

    def masks(self, count: ir.Value) -> Iterator[ir.Value | None]:
        """Emit a loop's body twice: for a whole pack, and with a mask of the first `count` lanes."""
        for whole in self.cases(self.compare(count, ">=", LANES)):
            if whole:
                yield None
            else:
                lanes = ir.VectorType(_INT64, LANES)(list(range(LANES)))
                counts = self.builder.insert_element(lanes, count, _INT32(0))
                yield self.builder.icmp_signed("<", lanes, self.shuffle(counts, counts, [0] * LANES))

    def tile_heights(self, rows: ir.Value) -> Iterator[int]:
        """Emit a loop's body once for each value that `rows` can take."""
        done = self.builder.append_basic_block()
        switch = self.builder.switch(rows, done)
        for height in range(1, TILE_ROWS + 1):
            case = self.builder.append_basic_block()
            switch.add_case(_INT64(height), case)
            self.builder.position_at_end(case)
            yield height
            self.builder.branch(done)
        self.builder.position_at_end(done)

    @contextmanager
    def tile(self, targets: list[ir.Value], steps: ir.Value, add: bool) -> Iterator[tuple[ir.Value, Callable]]:
        """A loop whose body adds outer products to a tile in registers, which then goes to `targets`."""
        sums = [cgutils.alloca_once_value(self.builder, self.load(target) if add else _ZERO) for target in targets]

        def add_outer(lefts: list[ir.Value], rights: list[ir.Value]) -> None:
            pairs = itertools.product(map(self.load, lefts), map(self.load, rights))
            for total, pair in zip(sums, pairs, strict=True):
                value = self.call(f"llvm.fmuladd.v{LANES}f64", _PACK, *pair, self.builder.load(total))
                self.builder.store(value, total)

        with cgutils.for_range(self.builder, steps) as loop:
            yield loop.index, add_outer
        for total, target in zip(sums, targets, strict=True):
            self.store(self.builder.load(total), target)


def _integer(value: Any) -> ir.Value:
    return _INT64(value) if isinstance(value, int) else value


def _operation(result: types.Type = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Make emit(emitter, *arguments) callable from compiled code, with arrays as pointers and integers as int64."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, packed: Any) -> Any:
            arguments = []
            for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                arguments.append(value)
            return emit(_Emitter(builder), *arguments) or context.get_dummy_value()

        def infer(context, *arguments):  # type: ignore[no-untyped-def]  # Numba rejects annotations on *arguments
            return result(types.StarArgTuple([types.unliteral(kind) for kind in arguments])), generate

        infer.__name__, infer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(infer)

    return decorate


@_operation(_pack)
def zeros(emit: _Emitter) -> ir.Value:
    return _ZERO


@_operation(_pack)
def ones(emit: _Emitter) -> ir.Value:
    return _PACK([1.0] * LANES)


@_operation(_pack)
def scaled(emit: _Emitter, factor: ir.Value, pack: ir.Value) -> ir.Value:
    first = emit.builder.insert_element(_ZERO, factor, _INT32(0))
    return emit.builder.fmul(emit.builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)([0] * LANES)), pack)


@_operation(_pack)
def plus(emit: _Emitter, left: ir.Value, right: ir.Value) -> ir.Value:
    return emit.builder.fadd(left, right)


@_operation(_pack)
def times(emit: _Emitter, left: ir.Value, right: ir.Value) -> ir.Value:
    return emit.builder.fmul(left, right)


@_operation(_pack)
def get(emit: _Emitter, buffer: ir.Value, index: ir.Value) -> ir.Value:
    return emit.load(emit.pack(buffer, index))


@_operation()
def put(emit: _Emitter, buffer: ir.Value, index: ir.Value, value: ir.Value) -> None:
    emit.store(value, emit.pack(buffer, index))


@_operation()
def read_rows(emit: _Emitter, *arguments: ir.Value) -> None:
    """buffer[places[at + i]][lane] = source[start + i * step + lane] for i < rows, with zeros from lane = count on."""
    buffer, places, at, rows, source, start, step, count = arguments
    for mask in emit.masks(count):
        with cgutils.for_range(emit.builder, rows) as loop:
            value = emit.load(emit.element(source, emit.affine(start, loop.index, step)), mask)
            emit.store(value, emit.pack(buffer, emit.lookup(places, emit.affine(at, loop.index))))


@_operation()
def write_rows(emit: _Emitter, *arguments: ir.Value) -> None:
    """The reverse of read_rows, times `scale`, adding or replacing."""
    buffer, places, at, rows, target, start, step, count, scale, add = arguments
    for mask in emit.masks(count):
        for adding in emit.cases(add):
            with cgutils.for_range(emit.builder, rows) as loop:
                value = emit.load(emit.pack(buffer, emit.lookup(places, emit.affine(at, loop.index))))
                address = emit.element(target, emit.affine(start, loop.index, step))
                emit.write(emit.builder.fmul(value, scale), address, mask, adding)


@_operation()
def read_lanes(emit: _Emitter, *arguments: ir.Value) -> None:
    """buffer[places[at + i]][lane] = source[starts[lane] + shift + i] for i < LANES, with zeros from i = count on."""
    buffer, places, at, source, starts, shift, count = arguments
    addresses = [emit.element(source, emit.affine(shift, emit.lookup(starts, lane))) for lane in range(LANES)]
    for mask in emit.masks(count):
        for i, value in enumerate(emit.transposed([emit.load(address, mask) for address in addresses])):
            emit.store(value, emit.pack(buffer, emit.lookup(places, emit.affine(at, i))))


@_operation()
def write_lanes(emit: _Emitter, *arguments: ir.Value) -> None:
    """The reverse of read_lanes for the first `lanes` lanes, times `scale`. Lanes that add may share a start."""
    buffer, places, at, target, starts, shift, count, lanes, scale, add = arguments
    packs = [emit.load(emit.pack(buffer, emit.lookup(places, emit.affine(at, i)))) for i in range(LANES)]
    rows = emit.transposed([emit.builder.fmul(value, scale) for value in packs])
    for mask in emit.masks(count):
        for adding in emit.cases(add):
            for lane, row in enumerate(rows):
                with emit.builder.if_then(emit.compare(lane, "<", lanes), likely=True):
                    emit.write(row, emit.element(target, emit.affine(shift, emit.lookup(starts, lane))), mask, adding)


@_operation()
def multiply_tile(emit: _Emitter, *arguments: ir.Value) -> None:
    """target[places[c] + r * target_step] = sum over b < size of matrix[r * row_step + b * column_step] times
    source[fibres[c] + b * step], for r < rows and c < TILE_COLUMNS. Every read comes before the first write.
    """
    target, places, target_step, matrix, row_step, column_step, source, fibres, step, size, rows = arguments
    sources = [emit.pack(source, emit.lookup(fibres, c)) for c in range(TILE_COLUMNS)]
    firsts = [emit.pack(target, emit.lookup(places, c)) for c in range(TILE_COLUMNS)]
    for height in emit.tile_heights(rows):
        targets = [emit.pack(first, emit.affine(0, r, target_step)) for r in range(height) for first in firsts]
        with emit.tile(targets, size, add=False) as (b, add_outer):
            column = [
                emit.pack(matrix, emit.affine(emit.affine(0, r, row_step), b, column_step)) for r in range(height)
            ]
            add_outer(column, [emit.pack(first, emit.affine(0, b, step)) for first in sources])


@_operation()
def outer_tile(emit: _Emitter, *arguments: ir.Value) -> None:
    """matrix[a * size + b] += sum over f < count of left[fibres[f] + a * step] * right[fibres[f] + b * step],
    for `rows` values of a from `row` on and up to TILE_COLUMNS values of b from `column` on.
    """
    matrix, size, row, rows, column, left, right, fibres, count, step = arguments
    # Past the edge the last column is repeated, which writes the same sum twice.
    last = emit.affine(size, -1)
    columns = [emit.call("llvm.smin.i64", _INT64, emit.affine(column, c), last) for c in range(TILE_COLUMNS)]
    for height in emit.tile_heights(rows):
        indices = [emit.affine(row, r) for r in range(height)]
        targets = [emit.pack(matrix, emit.affine(b, a, size)) for a in indices for b in columns]
        lefts = [emit.pack(left, emit.affine(0, a, step)) for a in indices]
        rights = [emit.pack(right, emit.affine(0, b, step)) for b in columns]
        with emit.tile(targets, count, add=True) as (f, add_outer):
            fibre = emit.lookup(fibres, f)
            add_outer([emit.pack(first, fibre) for first in lefts], [emit.pack(first, fibre) for first in rights])


@_operation(types.int64)
def address(emit: _Emitter, array: ir.Value, index: ir.Value) -> ir.Value:
    return emit.builder.ptrtoint(emit.element(array, index), _INT64)


@_operation()
def prefetch(emit: _Emitter, address: ir.Value) -> None:
    """Start to bring a line into the second-level cache. Any address is harmless."""
    pointer = emit.builder.inttoptr(address, _PACK.as_pointer())
    emit.call("llvm.prefetch.p0", ir.VoidType(), pointer, _INT32(0), _INT32(2), _INT32(1))
