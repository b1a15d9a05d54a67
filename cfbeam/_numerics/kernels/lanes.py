"""A Numba value that holds one complex number from each of LANES blocks, in SIMD registers.

With it the kernels read like scalar code and do not depend on the compiler's loop vectoriser. LLVM
splits the registers to fit any CPU.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cfbeam._numerics import private

cgutils = private.code_generation_helpers()

LANES = 16 if "+avx512f" in private.host_cpu_features() else 8  # one register each; wider packs would spill
_INT = ir.IntType(32)


class Pack(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        self.scalar = ir.FloatType() if real == types.float32 else ir.DoubleType()
        self.vector = ir.VectorType(self.scalar, LANES)
        super().__init__(f"Pack({real})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.LiteralStructType([pack.vector, pack.vector]))


def _pack_of(dtype: Any) -> Pack:
    return Pack(getattr(dtype, "underlying_float", dtype))


def _parts(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, index) for index in (0, 1)]


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    suffix = f"v{LANES}f{32 if arguments[-1].type.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), arguments, **options
    )


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, "fmuladd", a.type, [a, b, c])


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: list[Any], pointee: Any) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, view, index), pointee.as_pointer())


def _splat(builder: Any, pack: Pack, scalars: list[Any]) -> Any:
    single = [builder.insert_element(ir.Constant(pack.vector, None), scalar, _INT(0)) for scalar in scalars]
    return cgutils.make_anonymous_struct(builder, [_shuffle(builder, x, x, [0] * LANES) for x in single])


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same complex number in every lane."""
    pack = _pack_of(value)
    return pack(value), lambda context, builder, signature, given: _splat(builder, pack, _parts(builder, given[0]))


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """0 in the precision of `array`."""
    pack = _pack_of(array.dtype)
    return pack(array), lambda context, builder, signature, given: context.get_constant_null(pack)


@intrinsic
def load(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """Entry (i, j) of a real tile `[I, J, 2 * LANES]`, or of a complex matrix that all lanes share."""
    pack = _pack_of(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        index = [*given[1:], given[1].type(0)][: array.ndim]
        if array.ndim == 2:
            entry = _pointer(context, builder, array, given[0], index, context.get_data_type(array.dtype))
            return _splat(builder, pack, _parts(builder, builder.load(entry)))
        entry = _pointer(context, builder, array, given[0], index, context.get_value_type(pack))
        return builder.load(entry, align=4)

    return pack(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, tile: Any, i: Any, j: Any, value: Any) -> Any:
    """Set entry (i, j) of a tile."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        entry = _pointer(context, builder, tile, given[0], [*given[1:3], given[1].type(0)], given[3].type)
        builder.store(given[3], entry, align=4)

    return types.void(tile, types.intp, types.intp, _pack_of(tile.dtype)), generate


@intrinsic
def read(typing: Any, array: Any, m: Any, k: Any, n: Any, start: Any) -> Any:
    """`array[m, k, n, start : start + LANES]` of a contiguous complex array."""
    pack = _pack_of(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        row = _pointer(context, builder, array, given[0], list(given[1:]), ir.VectorType(pack.scalar, 2 * LANES))
        pairs = builder.load(row, align=4)
        parts = [_shuffle(builder, pairs, pairs, range(first, 2 * LANES, 2)) for first in (0, 1)]
        return cgutils.make_anonymous_struct(builder, parts)

    return pack(array, *[types.intp] * 4), generate


@intrinsic
def write(typing: Any, array: Any, m: Any, k: Any, n: Any, start: Any, value: Any) -> Any:
    """The inverse of `read`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        real, imaginary = _parts(builder, given[5])
        pairs = _shuffle(builder, real, imaginary, (i // 2 + i % 2 * LANES for i in range(2 * LANES)))
        builder.store(pairs, _pointer(context, builder, array, given[0], list(given[1:5]), pairs.type), align=4)

    return types.void(array, *[types.intp] * 4, _pack_of(array.dtype)), generate


def _on_parts(formula: Callable[..., list[Any]], *packs: Pack) -> Any:
    """An operation on packs, from a formula over their real and imaginary parts."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, formula(builder, *(_parts(builder, x) for x in given)))

    return packs[0](*[packs[0]] * len(packs)), generate


@intrinsic
def add(typing: Any, x: Any, y: Any) -> Any:
    return _on_parts(lambda b, x, y: [b.fadd(x[0], y[0]), b.fadd(x[1], y[1])], x, y)


@intrinsic
def conj(typing: Any, x: Any) -> Any:
    return _on_parts(lambda b, x: [x[0], b.fneg(x[1])], x)


@intrinsic
def negate(typing: Any, x: Any) -> Any:
    return _on_parts(lambda b, x: [b.fneg(x[0]), b.fneg(x[1])], x)


@intrinsic
def scale(typing: Any, x: Any, factor: Any) -> Any:
    """x Re(factor)."""
    return _on_parts(lambda b, x, f: [b.fmul(x[0], f[0]), b.fmul(x[1], f[0])], x, factor)


@intrinsic
def muladd(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """x y + z."""

    def formula(b: Any, x: Any, y: Any, z: Any) -> list[Any]:
        return [_fma(b, b.fneg(x[1]), y[1], _fma(b, x[0], y[0], z[0])), _fma(b, x[1], y[0], _fma(b, x[0], y[1], z[1]))]

    return _on_parts(formula, x, y, z)


@intrinsic
def add_abs2(typing: Any, x: Any, z: Any) -> Any:
    """|x|² + z."""
    return _on_parts(lambda b, x, z: [_fma(b, x[1], x[1], _fma(b, x[0], x[0], z[0])), z[1]], x, z)


@intrinsic
def rsqrt(typing: Any, x: Any) -> Any:
    """1/√Re(x), and NaN where Re(x) < 0."""
    one = ir.Constant(x.vector, [1.0] * LANES)
    nothing = ir.Constant(x.vector, None)
    return _on_parts(lambda b, x: [b.fdiv(one, _call(b, "sqrt", x[0].type, [x[0]])), nothing], x)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over the lanes, as a complex number."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        sums = [
            _call(builder, "vector.reduce.fadd", x.scalar, [x.scalar(-0.0), part], fastmath=("reassoc",))
            for part in _parts(builder, given[0])
        ]
        return cgutils.make_anonymous_struct(builder, sums)

    return (types.complex64 if x.real == types.float32 else types.complex128)(x), generate


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """`total` of four packs at once, in a third of the steps: each step folds two registers into one."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vectors = [part for pack in given for part in _parts(builder, pack)]
        width = LANES
        while width > 1:
            pairs = zip(vectors[::2], vectors[1::2] or vectors, strict=True)
            half = width // 2
            halves = [[at for at in range(2 * LANES) if at % width // half == side] for side in (0, 1)]
            vectors = [builder.fadd(*(_shuffle(builder, x, y, at) for at in halves)) for x, y in pairs]
            width = half
        sums = [builder.extract_element(vectors[0], _INT(at)) for at in range(8)]
        return cgutils.pack_array(
            builder, [cgutils.make_anonymous_struct(builder, sums[at : at + 2]) for at in (0, 2, 4, 6)]
        )

    return types.UniTuple(types.complex64 if a.real == types.float32 else types.complex128, 4)(a, a, a, a), generate


@intrinsic
def prefetch(typing: Any, array: Any, m: Any, k: Any, n: Any, start: Any) -> Any:
    """Ask for the cache line of `array[m, k, n, start]`, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        address = _pointer(context, builder, array, given[0], list(given[1:]), ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, _INT(0), _INT(2), _INT(1)],
        )

    return types.void(array, *[types.intp] * 4), generate
