"""SIMD vectors: arithmetic on eight numbers at once, as the processor's vector instructions do it.

`row[simd(first)]` and `matrix[i, simd(first)]` mean what they would with a slice of eight. In a kernel the eight
stay in registers, and take `+`, `-`, `*`, `abs` and comparisons, with each other or with a number. LLVM splits these
vectors to suit any processor.

The compiler's own vectoriser suits long loops, and on a dozen channels it spends more time choosing a path than
working. With plain loops in place of these, `fused` takes 1.9 times as long in tests/benchmarks/estimators.py on a
processor with AVX-512, and is slower than VQF.

A kernel checks no bounds, so rows are padded to whole SIMD vectors. It also copies where numpy would give a view.
"""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from schemas.units import Floats

SIMD_WIDTH = 8


def simd(first: int) -> slice:
    return slice(first, first + SIMD_WIDTH)


def simd_zeros() -> Floats:
    return np.zeros(SIMD_WIDTH)


def total(values: Floats) -> float:
    return float(values.sum())


def bits(comparison: NDArray[np.bool_]) -> int:
    """A bit for each element in which the comparison holds."""
    return sum(1 << int(element) for element in np.flatnonzero(comparison))


def ones(chosen: int) -> Floats:
    """1 in each element whose bit is set, and 0 in the others."""
    return np.array([chosen >> element & 1 for element in range(SIMD_WIDTH)], float)


def prefetch(matrix: Floats, place: tuple[int, slice]) -> None:
    """Have `matrix[place]` brought into the cache, without waiting for it."""


def keep_rolled() -> None:
    """Keep the compiler from unrolling or vectorising the loop that calls this, as `simd` does too.

    The loops here are short, so either would slow them, and would multiply the time that compiling takes.
    """


# The rest of this file tells numba what those mean in a kernel. A change to it must outdate the compiled kernels.
vars(simd)["compiled_with"] = Path(__file__).read_bytes()

_VECTOR, _MASK, _INT32 = (
    ir.VectorType(ir.DoubleType(), SIMD_WIDTH),
    ir.VectorType(ir.IntType(1), SIMD_WIDTH),
    ir.IntType(32),
)
_ALIGNMENT = 8


def _new_type(name: str, held_as: Any) -> Any:
    kind = type(name, (types.Type,), {})
    register_model(kind)(lambda manager, instance: models.PrimitiveModel(manager, instance, held_as))
    return kind(name)


_VALUES, _TRUTHS = _new_type("SimdValues", _VECTOR), _new_type("SimdTruths", _MASK)
_SLICE = _new_type("SimdSlice", ir.IntType(64))
_ROW_AND_SLICE = types.Tuple((types.int64, _SLICE))
_ROW, _MATRIX = types.float64[::1], types.float64[:, ::1]


def _define(function: Any, result: Any, forms: list[tuple[Any, ...]], emit: Callable[..., Any]) -> None:
    """Let kernels call `function` with arguments of these types. `emit` takes an LLVM builder and the arguments."""

    def fits(given: Any, wanted: Any) -> bool:
        if isinstance(wanted, types.Array):
            return isinstance(given, types.Array) and given.copy(readonly=False) == wanted
        if isinstance(wanted, types.Tuple):
            return isinstance(given, types.Tuple) and tuple(map(types.unliteral, given)) == tuple(wanted)
        return bool(types.unliteral(given) == wanted)

    def signature(*given: Any) -> Any:
        for form in forms:
            if all(map(fits, given, form)):
                return result(*(g if isinstance(g, types.Array) else w for g, w in zip(given, form, strict=True)))
        return None

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(called.args, values, strict=True)
        ]
        return emit(builder, *arguments)

    # numba reads the number of arguments from the function that types them.
    typers = (
        lambda: signature(),
        lambda a: signature(a),
        lambda a, b: signature(a, b),
        lambda a, b, c: signature(a, b, c),
    )
    type_callable(function)(lambda _: typers[len(forms[0])])
    for form in forms:
        lower_builtin(function, *(types.Array if isinstance(kind, types.Array) else kind for kind in form))(lower)


def _indices(numbers: Any) -> Any:
    return ir.VectorType(_INT32, SIMD_WIDTH)(list(numbers))


def _spread(builder: Any, value: Any) -> Any:
    """A number in every element."""
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(ir.VectorType(value.type, SIMD_WIDTH)(None), value, _INT32(0))
    return builder.shuffle_vector(first, first, _indices([0] * SIMD_WIDTH))


def _call(builder: Any, name: str, *arguments: Any, result: Any = _VECTOR) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


def _address(builder: Any, array: Any, index: Any) -> Any:
    if not isinstance(index.type, ir.IntType):
        row, column = builder.extract_value(index, 0), builder.extract_value(index, 1)
        index = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.bitcast(builder.gep(array.data, [index], inbounds=True), _VECTOR.as_pointer())


def _load(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_address(builder, array, index), align=_ALIGNMENT, typ=_VECTOR)


def _store(builder: Any, array: Any, index: Any, values: Any) -> None:
    builder.store(values, _address(builder, array, index), align=_ALIGNMENT)


def _prefetch(builder: Any, array: Any, index: Any) -> None:
    to_read, into_second_level, as_data = _INT32(0), _INT32(2), _INT32(1)
    address = _address(builder, array, index)
    _call(builder, "llvm.prefetch.p0", address, to_read, into_second_level, as_data, result=ir.VoidType())


def _total(builder: Any, values: Any) -> Any:
    for apart in (4, 2, 1):
        partners = builder.shuffle_vector(values, values, _indices(element ^ apart for element in range(SIMD_WIDTH)))
        values = builder.fadd(values, partners)
    return builder.extract_element(values, _INT32(0))


def _bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(SIMD_WIDTH)), ir.IntType(64))


def _ones(builder: Any, chosen: Any) -> Any:
    return builder.uitofp(builder.bitcast(builder.trunc(chosen, ir.IntType(SIMD_WIDTH)), _MASK), _VECTOR)


def _keep_rolled(builder: Any, result: Any = None) -> Any:
    """LLVM leaves a loop as it is if it holds assembly code, even none."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    return result


def _arithmetic(instruction: str) -> Callable[..., Any]:
    """A product and a sum may be contracted into one instruction, which rounds once."""
    return lambda builder, a, b: getattr(builder, instruction)(
        _spread(builder, a), _spread(builder, b), flags=["contract"]
    )


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, _spread(builder, a), _spread(builder, b))


_PLACES = [(_ROW, _SLICE), (_MATRIX, _ROW_AND_SLICE)]
_PAIRS = [(_VALUES, _VALUES), (_VALUES, types.float64), (types.float64, _VALUES)]

_define(simd, _SLICE, [(types.int64,)], _keep_rolled)
_define(keep_rolled, types.none, [()], _keep_rolled)
_define(simd_zeros, _VALUES, [()], lambda _: _VECTOR(None))
_define(total, types.float64, [(_VALUES,)], _total)
_define(bits, types.int64, [(_TRUTHS,)], _bits)
_define(ones, _VALUES, [(types.int64,)], _ones)
_define(abs, _VALUES, [(_VALUES,)], lambda builder, values: _call(builder, f"llvm.fabs.v{SIMD_WIDTH}f64", values))
_define(operator.getitem, _VALUES, _PLACES, _load)
_define(prefetch, types.none, _PLACES[1:], _prefetch)
_define(operator.setitem, types.none, [(*place, _VALUES) for place in _PLACES], _store)
for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), _VALUES, _PAIRS, _arithmetic(f"f{_name}"))
    _define(getattr(operator, f"i{_name}"), _VALUES, _PAIRS[:2], _arithmetic(f"f{_name}"))
for _function, _sign in ((operator.gt, ">"), (operator.ge, ">="), (operator.eq, "==")):
    _define(_function, _TRUTHS, _PAIRS, _comparison(_sign))
