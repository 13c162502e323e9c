"""A Numba type for several numbers at once, which LLVM keeps in the vector registers of whatever CPU it runs on.

Numba vectorises only plain inner loops, and keeps no sums in registers across them. Arithmetic and comparisons
work lane by lane, and a scalar stands for itself in every lane. `where` and the conversions take scalars too.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

# Two registers, so that one is worked on while the other waits for a result.
LANES = 32 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 16
_INT = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: _INT, types.boolean: ir.IntType(1)}
_intrinsic: Any = intrinsic  # whose first argument callers do not pass


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_ELEMENTS[lanes.dtype], LANES))


def _element(kind: Any) -> Any:
    if isinstance(kind, Lanes):
        return kind.dtype
    return types.float32 if isinstance(kind, types.Float) else types.int32


def _like(dtype: Any, *kinds: Any) -> Any:
    return Lanes(dtype) if any(isinstance(kind, Lanes) for kind in kinds) else dtype


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted:
        return value
    if not isinstance(wanted, Lanes):
        return context.cast(builder, value, kind, wanted)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, wanted.dtype), _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, LANES), None))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """The LLVM intrinsic `name`, for the type of the first argument."""
    kind = args[0].type
    suffix = f"v{LANES}{kind.element.intrinsic_name}" if isinstance(kind, ir.VectorType) else kind.intrinsic_name
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), args)


def _define(symbols: tuple, on_floats: Callable | None, on_integers: Callable | None, compares: bool = False) -> None:
    @_intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, Lanes) else b
        build = on_floats if lanes.dtype == types.float32 else on_integers

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            assert build is not None
            return build(builder, *(_converted(context, builder, *pair, lanes) for pair in zip(args, (a, b))))

        return (Lanes(types.boolean) if compares else lanes)(a, b), generate

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the signature of what this returns
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    for symbol in symbols:
        overload(symbol)(choose)


def _fused(name: str) -> Callable:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _define_comparison(symbol: Callable, sign: str) -> None:
    on_floats = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    _define((symbol,), lambda b, x, y: on_floats(b, sign, x, y), lambda b, x, y: b.icmp_signed(sign, x, y), True)


_define((operator.add, operator.iadd), _fused("fadd"), ir.IRBuilder.add)
_define((operator.sub, operator.isub), _fused("fsub"), ir.IRBuilder.sub)
_define((operator.mul, operator.imul), _fused("fmul"), ir.IRBuilder.mul)
_define((operator.truediv,), _fused("fdiv"), None)
_define((operator.and_,), None, ir.IRBuilder.and_)
_define((operator.lshift,), None, ir.IRBuilder.shl)
_define((operator.rshift,), None, ir.IRBuilder.ashr)
for _symbol, _sign in {operator.lt: "<", operator.gt: ">", operator.eq: "==", operator.ne: "!="}.items():
    _define_comparison(_symbol, _sign)


@_intrinsic
def spread(_: Any, value: Any) -> Any:
    """A scalar in every lane."""
    lanes = Lanes(_element(value))
    return lanes(value), lambda context, builder, _, args: _converted(context, builder, args[0], value, lanes)


@_intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    result = _like(_element(a), condition, a, b)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.select(args[0], *(_converted(context, builder, *pair, result) for pair in zip(args[1:], (a, b))))

    return result(condition, a, b), generate


def _unary(source: Any, target: Any, build: Callable) -> Any:
    @_intrinsic
    def apply(_: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = _converted(context, builder, args[0], x, _like(source, x))
            return build(builder, value, context.get_value_type(signature.return_type))

        return _like(target, x)(x), generate

    return apply


bits = _unary(types.float32, types.int32, ir.IRBuilder.bitcast)
from_bits = _unary(types.int32, types.float32, ir.IRBuilder.bitcast)
to_int = _unary(types.float32, types.int32, ir.IRBuilder.fptosi)  # towards 0, for finite numbers
to_float = _unary(types.int32, types.float32, ir.IRBuilder.sitofp)
rounded = _unary(types.float32, types.float32, lambda builder, x, kind: _call(builder, "rint", kind, x))
absolute = _unary(types.float32, types.float32, lambda builder, x, kind: _call(builder, "fabs", kind, x))


def _folded(builder: Any, x: Any, combine: Callable) -> Any:
    while (half := x.type.count // 2) > 0:
        orders = (ir.Constant(ir.VectorType(_INT, half), list(range(first, first + half))) for first in (0, half))
        x = combine(*(builder.shuffle_vector(x, x, order) for order in orders))
    return builder.extract_element(x, _INT(0))


@_intrinsic
def lane_sum(_: Any, x: Any) -> Any:
    return types.float32(x), lambda _, builder, __, args: _folded(builder, args[0], builder.fadd)


@_intrinsic
def lane_max(_: Any, x: Any) -> Any:
    """A NaN may be passed over."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        compare = builder.fcmp_ordered if x.dtype == types.float32 else builder.icmp_signed
        return _folded(builder, args[0], lambda a, b: builder.select(compare(">", a, b), a, b))

    return x.dtype(x), generate


@_intrinsic
def first_lane(_: Any, condition: Any) -> Any:
    """The first in which `condition` holds, or else `LANES`."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        flags = builder.bitcast(args[0], ir.IntType(LANES))
        return builder.zext(builder.cttz(flags, cgutils.false_bit), ir.IntType(64))

    return types.int64(condition), generate


def _pointer(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
    """To the lanes that start at `array[index]`. Axes that the index leaves out start at 0."""
    array, index = kinds[:2]
    assert array.layout == "C"
    pairs = zip(cgutils.unpack_tuple(builder, args[1]), index) if hasattr(index, "types") else None
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs or [(args[1], index)]]
    indices += [cgutils.intp_t(0)] * (array.ndim - len(indices))
    first = cgutils.get_item_pointer(
        context, builder, array, context.make_array(array)(context, builder, args[0]), indices
    )
    return builder.bitcast(first, ir.VectorType(_ELEMENTS[array.dtype], LANES).as_pointer())


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`LANES` numbers from `array[index]` on. They must all exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, args), align=4)

    return Lanes(array.dtype)(array, index), generate


@_intrinsic
def repeat(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane, without Numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.bitcast(_pointer(context, builder, signature.args, args), _ELEMENTS[array.dtype].as_pointer())
        return _converted(context, builder, builder.load(first), array.dtype, signature.return_type)

    return Lanes(array.dtype)(array, index), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _converted(context, builder, args[2], value, Lanes(array.dtype))
        builder.store(lanes, _pointer(context, builder, signature.args, args), align=4)

    return types.void(array, index, value), generate


@_intrinsic
def lane_numbers(_: Any) -> Any:
    return Lanes(types.int32)(), lambda *_: ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
