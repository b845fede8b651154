//! Numbers.

use crate::module::Module;
use crate::operator;
use kc3_lang::{Fault, Value, View, limits, number};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Shortcut, offload_above};
use num_bigint::BigInt;

macro_rules! on_float {
    ($usage:literal, $doc:literal, $function:ident) => {
        Builtin::pure($usage, $doc, |a| Ok(a[0].float()?.$function().into()))
    };
}

macro_rules! logarithm {
    ($usage:literal, $doc:literal, $function:ident) => {
        Builtin::pure($usage, $doc, |a| Ok(number::logarithm(&a[0], f64::$function)?.into()))
    };
}

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::constant("i", "`0 +i 1`.", || Value::complex(0.into(), 1.into())),
        Builtin::native(
            "sqrt(x)",
            "The square root: a float, but rounded down for an `Integer`, a ratio if there is one for a ratio, and complex below zero.",
            |cx, a| {
                if let Some(float) = a[0].as_f64().filter(|float| *float >= 0.0) {
                    return Ok(float.sqrt().into());
                }
                let x = a[0].take();
                offload_above(cx, kc3_vm::weight(&x), move || number::square_root(&x))
            },
        ).with_shortcut(Shortcut::SquareRoot),
        Builtin::native("pow(x, n)", "`x ** n`.", operator::power),
        Builtin::pure("abs(x)", "The number without its sign.", absolute).with_shortcut(Shortcut::Magnitude),
        Builtin::native("factorial(n)", "`1 * 2 * … * n`; `void` below 0.", |cx, a| {
            let Ok(n) = u64::try_from(a[0].int()?) else { return Ok(Value::VOID) };
            limits::INTEGER_BITS
                .check((n as f64 * (n as f64 / std::f64::consts::E).log2()) as usize)?;
            offload_above(cx, n.saturating_mul(n) as usize / 8, move || Ok(product(1, n).into()))
        }),
    ],
    source: "",
};

pub(crate) static MATH: Module = Module {
    name: "Math",
    builtins: &[
        Builtin::constant("pi", "π as an `F64`.", || std::f64::consts::PI.into()),
        Builtin::constant("e", "Euler's number as an `F64`.", || std::f64::consts::E.into()),
        Builtin::pure("sqrt(x)", "The square root, as an `F64`.", |a| {
            Ok(a[0]
                .as_f64()
                .map_or_else(|| number::float_power(&a[0], 0.5), |it| Ok(it.sqrt()))?
                .into())
        })
        .with_shortcut(Shortcut::SquareRoot),
        on_float!("exp(x)", "e to the power `x`.", exp),
        logarithm!("log(x)", "The natural logarithm.", ln),
        logarithm!("log2(x)", "The logarithm to base 2.", log2),
        logarithm!("log10(x)", "The logarithm to base 10.", log10),
        on_float!("sin(x)", "The sine of an angle in radians.", sin),
        on_float!("cos(x)", "The cosine of an angle in radians.", cos),
        on_float!("tan(x)", "The tangent of an angle in radians.", tan),
        on_float!("asin(x)", "The inverse of the sine.", asin),
        on_float!("acos(x)", "The inverse of the cosine.", acos),
        on_float!("atan(x)", "The inverse of the tangent.", atan),
        on_float!("sinh(x)", "The hyperbolic sine.", sinh),
        on_float!("cosh(x)", "The hyperbolic cosine.", cosh),
        on_float!("tanh(x)", "The hyperbolic tangent.", tanh),
        Builtin::pure("atan2(y, x)", "The angle of the point `(x, y)`.", |a| {
            Ok(a[0].float()?.atan2(a[1].float()?).into())
        }),
        Builtin::pure("complex_exp(z)", "", |a| match a[0].view() {
            View::Complex(re, im) => {
                let (size, (sine, cosine)) = (re.float()?.exp(), im.float()?.sin_cos());
                Ok(Value::complex((size * cosine).into(), (size * sine).into()))
            }
            _ => Err(Fault::expected("a complex number", &a[0])),
        }),
        Builtin::pure("abs(x)", "The number without its sign.", absolute)
            .with_shortcut(Shortcut::Magnitude),
        Builtin::pure("floor(x)", "The greatest integer that is not above `x`.", |a| {
            whole(&a[0], f64::floor, |it| it.floor())
        }),
        Builtin::pure("ceil(x)", "The least integer that is not below `x`.", |a| {
            whole(&a[0], f64::ceil, |it| it.ceil())
        }),
        Builtin::pure("round(x)", "The nearest integer; halves go away from zero.", |a| {
            whole(&a[0], f64::round, |it| it.round())
        }),
        Builtin::pure("trunc(x)", "`x` without its fraction, as an integer.", |a| {
            whole(&a[0], f64::trunc, |it| it.trunc())
        }),
        Builtin::heavy("gcd(a, b)", "The greatest common divisor of two integers.", |a| {
            let [a, b] = [&a[0], &a[1]]
                .map(|it| number::to_big(it).ok_or_else(|| Fault::expected("an integer", it)));
            Ok(number::gcd(&*a?, &*b?).into())
        }),
    ],
    source: include_str!("math.kc3"),
};

pub(crate) static F64: Module = Module {
    name: "F64",
    builtins: &[
        Builtin::constant("pi", "The same as `Math.pi`.", || std::f64::consts::PI.into()),
        on_float!("sin(x)", "The same as `Math.sin`.", sin),
        on_float!("cos(x)", "The same as `Math.cos`.", cos),
        on_float!("tan(x)", "The same as `Math.tan`.", tan),
    ],
    source: "",
};

pub(crate) static RATIO: Module = Module {
    name: "Ratio",
    builtins: &[
        Builtin::native("pow(a, b)", "`a ** b`.", operator::power),
        Builtin::heavy("numerator(x)", "The numerator of the reduced ratio.", |a| {
            Ok(number::in_lowest_terms(&exact(&a[0])?).into_raw().0.into())
        }),
        Builtin::heavy("denominator(x)", "The denominator of the reduced ratio.", |a| {
            Ok(number::in_lowest_terms(&exact(&a[0])?).into_raw().1.into())
        }),
    ],
    source: "",
};

type Exact = num_rational::BigRational;

fn exact(value: &Value) -> Result<Exact, Fault> {
    number::to_ratio(value).ok_or_else(|| Fault::expected("a finite real number", value))
}

fn absolute(arguments: &mut [Value]) -> Result<Value, Fault> {
    match arguments[0].view() {
        View::F64(float) => Ok(float.abs().into()),
        View::Complex(re, im) => Ok(re.float()?.hypot(im.float()?).into()),
        _ if !arguments[0].is_real() => Err(Fault::expected("a number", &arguments[0])),
        _ if arguments[0] < Value::from(0)
            || number::to_f64(&arguments[0]).is_some_and(f64::is_sign_negative) =>
        {
            number::negate(&arguments[0])
        }
        _ => Ok(arguments[0].take()),
    }
}

fn whole(
    value: &Value,
    of_float: fn(f64) -> f64,
    of_ratio: fn(&Exact) -> Exact,
) -> Result<Value, Fault> {
    match value.view() {
        View::Int(integer) => Ok(integer.into()),
        View::F64(float) if float.abs() < 1e18 => Ok((of_float(float) as i64).into()),
        _ => Ok(of_ratio(&exact(value)?).to_integer().into()),
    }
}

/// By halves, so that the large multiplications are few.
fn product(first: u64, last: u64) -> BigInt {
    if last < first + 16 {
        return (first..=last).map(BigInt::from).product();
    }
    let middle = first.midpoint(last);
    product(first, middle) * product(middle + 1, last)
}
