"""A Numba value that holds one complex number from each of LANES blocks, in SIMD registers.

With it the kernels read like scalar code and do not depend on the compiler's loop vectoriser. LLVM
splits the registers to fit any CPU.

Each `intrinsic` is called with the types of its arguments, and returns a signature and a function that writes the
LLVM instructions. That function gets the arguments' values as `given`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from cfbeam._numerics import private

cgutils = private.code_generation_helpers()

LANES = 16 if "+avx512f" in private.host_cpu_features() else 8  # one register each; wider packs would spill
_INT = ir.IntType(32)
_FOUR_INDICES = (types.intp, types.intp, types.intp, types.intp)


class Pack(types.Type):
    """LANES complex numbers, as one vector of real parts and one of imaginary parts."""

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


def _complex_type(pack: Pack) -> Any:
    return types.complex64 if pack.real == types.float32 else types.complex128


class _Parts(NamedTuple):
    real: Any
    imag: Any


def _parts(builder: Any, value: Any) -> _Parts:
    """The two halves of a pack or of a complex number."""
    return _Parts(builder.extract_value(value, 0), builder.extract_value(value, 1))


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    """The entries at the places `order` of two vectors laid end to end."""
    order = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    """Call one of LLVM's own functions on vectors."""
    bits = 32 if arguments[-1].type.element == ir.FloatType() else 64
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f{bits}")
    return builder.call(function, arguments, **options)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""
    return _call(builder, "fmuladd", a.type, [a, b, c])


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: list[Any], pointee: Any) -> Any:
    """The address of `array[index]`, as a pointer to the type `pointee`."""
    view = context.make_array(array_type)(context, builder, array)
    address = cgutils.get_item_pointer(context, builder, array_type, view, index)
    return builder.bitcast(address, pointee.as_pointer())


def _splat(builder: Any, pack: Pack, scalars: _Parts) -> Any:
    in_first_lane = [builder.insert_element(ir.Constant(pack.vector, None), scalar, _INT(0)) for scalar in scalars]
    in_every_lane = [_shuffle(builder, vector, vector, [0] * LANES) for vector in in_first_lane]
    return cgutils.make_anonymous_struct(builder, in_every_lane)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same complex number in every lane."""
    pack = _pack_of(value)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _splat(builder, pack, _parts(builder, given[0]))

    return pack(value), generate


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """0 in the precision of `array`."""
    pack = _pack_of(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return context.get_constant_null(pack)

    return pack(array), generate


@intrinsic
def load(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """Entry (i, j) of a real tile `[I, J, 2 * LANES]`, or of a complex matrix that all lanes share."""
    pack = _pack_of(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data, row, column = given
        if array.ndim == 2:
            entry = _pointer(context, builder, array, data, [row, column], context.get_data_type(array.dtype))
            return _splat(builder, pack, _parts(builder, builder.load(entry)))
        entry = _pointer(context, builder, array, data, [row, column, row.type(0)], context.get_value_type(pack))
        return builder.load(entry, align=4)

    return pack(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, tile: Any, i: Any, j: Any, value: Any) -> Any:
    """Set entry (i, j) of a tile."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        data, row, column, pack = given
        entry = _pointer(context, builder, tile, data, [row, column, row.type(0)], pack.type)
        builder.store(pack, entry, align=4)

    return types.void(tile, types.intp, types.intp, _pack_of(tile.dtype)), generate


@intrinsic
def read(typing: Any, array: Any, m: Any, k: Any, n: Any, start: Any) -> Any:
    """`array[m, k, n, start : start + LANES]` of a contiguous complex array."""
    pack = _pack_of(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data, *index = given
        row = _pointer(context, builder, array, data, index, ir.VectorType(pack.scalar, 2 * LANES))
        pairs = builder.load(row, align=4)
        real = _shuffle(builder, pairs, pairs, range(0, 2 * LANES, 2))
        imag = _shuffle(builder, pairs, pairs, range(1, 2 * LANES, 2))
        return cgutils.make_anonymous_struct(builder, [real, imag])

    return pack(array, *_FOUR_INDICES), generate


@intrinsic
def write(typing: Any, array: Any, m: Any, k: Any, n: Any, start: Any, value: Any) -> Any:
    """The inverse of `read`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        data, *index, pack = given
        real, imag = _parts(builder, pack)
        interleaved = [place // 2 + place % 2 * LANES for place in range(2 * LANES)]
        pairs = _shuffle(builder, real, imag, interleaved)
        builder.store(pairs, _pointer(context, builder, array, data, index, pairs.type), align=4)

    return types.void(array, *_FOUR_INDICES, _pack_of(array.dtype)), generate


def _on_parts(formula: Callable[..., _Parts], *packs: Pack) -> Any:
    """An operation on packs of one type, from a formula over their real and imaginary parts."""
    pack = packs[0]

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        operands = [_parts(builder, value) for value in given]
        return cgutils.make_anonymous_struct(builder, formula(builder, *operands))

    return pack(*(pack for _ in packs)), generate


@intrinsic
def add(typing: Any, x: Any, y: Any) -> Any:
    """x + y."""

    def formula(builder: Any, x: _Parts, y: _Parts) -> _Parts:
        return _Parts(builder.fadd(x.real, y.real), builder.fadd(x.imag, y.imag))

    return _on_parts(formula, x, y)


@intrinsic
def conj(typing: Any, x: Any) -> Any:
    """The complex conjugate."""

    def formula(builder: Any, x: _Parts) -> _Parts:
        return _Parts(x.real, builder.fneg(x.imag))

    return _on_parts(formula, x)


@intrinsic
def negate(typing: Any, x: Any) -> Any:
    """−x."""

    def formula(builder: Any, x: _Parts) -> _Parts:
        return _Parts(builder.fneg(x.real), builder.fneg(x.imag))

    return _on_parts(formula, x)


@intrinsic
def scale(typing: Any, x: Any, factor: Any) -> Any:
    """x Re(factor)."""

    def formula(builder: Any, x: _Parts, factor: _Parts) -> _Parts:
        return _Parts(builder.fmul(x.real, factor.real), builder.fmul(x.imag, factor.real))

    return _on_parts(formula, x, factor)


@intrinsic
def muladd(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """x y + z."""

    def formula(builder: Any, x: _Parts, y: _Parts, z: _Parts) -> _Parts:
        real = _fma(builder, builder.fneg(x.imag), y.imag, _fma(builder, x.real, y.real, z.real))
        imag = _fma(builder, x.imag, y.real, _fma(builder, x.real, y.imag, z.imag))
        return _Parts(real, imag)

    return _on_parts(formula, x, y, z)


@intrinsic
def add_abs2(typing: Any, x: Any, z: Any) -> Any:
    """|x|² + z."""

    def formula(builder: Any, x: _Parts, z: _Parts) -> _Parts:
        real = _fma(builder, x.imag, x.imag, _fma(builder, x.real, x.real, z.real))
        return _Parts(real, z.imag)

    return _on_parts(formula, x, z)


@intrinsic
def rsqrt(typing: Any, x: Any) -> Any:
    """1/√Re(x), and NaN where Re(x) < 0."""

    def formula(builder: Any, x: _Parts) -> _Parts:
        vector = x.real.type
        root = _call(builder, "sqrt", vector, [x.real])
        ones = ir.Constant(vector, [1.0] * LANES)
        zeros = ir.Constant(vector, None)
        return _Parts(builder.fdiv(ones, root), zeros)

    return _on_parts(formula, x)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over the lanes, as a complex number."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        sums = []
        for part in _parts(builder, given[0]):
            sums.append(_call(builder, "vector.reduce.fadd", x.scalar, [x.scalar(-0.0), part], fastmath=("reassoc",)))
        return cgutils.make_anonymous_struct(builder, sums)

    return _complex_type(x)(x), generate


def _fold(builder: Any, first: Any, second: Any, width: int) -> Any:
    """Two vectors of runs of `width` entries as one vector of runs of half as many, with each run's sum unchanged."""
    half = width // 2
    lower = [place for place in range(2 * LANES) if place % width < half]
    upper = [place + half for place in lower]
    return builder.fadd(_shuffle(builder, first, second, lower), _shuffle(builder, first, second, upper))


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """`total` of four packs at once, in a third of the steps: each step folds two registers into one."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vectors = [part for pack in given for part in _parts(builder, pack)]
        width = LANES
        while width > 1:
            if len(vectors) == 1:  # the last one is folded with itself
                vectors.append(vectors[0])
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [_fold(builder, first, second, width) for first, second in pairs]
            width //= 2
        sums = [builder.extract_element(vectors[0], _INT(lane)) for lane in range(8)]
        numbers = [cgutils.make_anonymous_struct(builder, sums[lane : lane + 2]) for lane in range(0, 8, 2)]
        return cgutils.pack_array(builder, numbers)

    return types.UniTuple(_complex_type(a), 4)(a, a, a, a), generate


@intrinsic
def prefetch(typing: Any, array: Any, m: Any, k: Any, n: Any, start: Any) -> Any:
    """Ask for the cache line of `array[m, k, n, start]`, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        data, *index = given
        address = _pointer(context, builder, array, data, index, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to be read, of middling locality, and data

    return types.void(array, *_FOUR_INDICES), generate


# A strip is STRIP neighbours in a row of a complex128 matrix. They fill one vector as they lie in memory, so a sum
# Σ c·strip needs no shuffle until its end: a pack holds Σ Re(c)·strip and Σ Im(c)·strip.
STRIP = LANES // 2


@intrinsic
def add_strip(typing: Any, weight: Any, matrix: Any, row: Any, start: Any, sums: Any) -> Any:
    """`sums` + `weight` · `matrix[row, start : start + STRIP]`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        number, data, *index, before = given
        strip = builder.load(_pointer(context, builder, matrix, data, index, sums.vector), align=8)
        factors = _parts(builder, _splat(builder, sums, _parts(builder, number)))
        after = [
            _fma(builder, factor, strip, part) for factor, part in zip(factors, _parts(builder, before), strict=True)
        ]
        return cgutils.make_anonymous_struct(builder, after)

    return sums(types.complex128, matrix, types.intp, types.intp, sums), generate


@intrinsic
def write_strip(typing: Any, vector: Any, start: Any, sums: Any) -> Any:
    """Set `vector[start : start + STRIP]` to what `add_strip` has summed."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        data, place, pack = given
        by_real, by_imag = _parts(builder, pack)
        swapped = [lane - 1 if lane % 2 else LANES + lane + 1 for lane in range(LANES)]
        times_i = _shuffle(builder, by_imag, builder.fneg(by_imag), swapped)
        address = _pointer(context, builder, vector, data, [place], sums.vector)
        builder.store(builder.fadd(by_real, times_i), address, align=8)

    return types.void(vector, types.intp, sums), generate
