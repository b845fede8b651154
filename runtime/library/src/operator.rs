//! The built-in operators as functions.

use crate::c;
use crate::module::Module;
use kc3_lang::number::{self, Arithmetic::*, Bitwise, size_in_bits};
use kc3_lang::{Fault, FaultKind, Value, cast, print};
use kc3_vm::{Builtin, Context, Outcome, Stop, access, arithmetic, compared, offload_above};

pub(crate) static KC3: Module = Module {
    name: "KC3",
    builtins: &[
        Builtin::native("operator_add(a, b)", "`a + b`.", |cx, a| arithmetic(cx, Add, a)),
        Builtin::native("operator_sub(a, b)", "`a - b`.", |cx, a| arithmetic(cx, Subtract, a)),
        Builtin::native("operator_mul(a, b)", "`a * b`.", |cx, a| arithmetic(cx, Multiply, a)),
        Builtin::native("operator_div(a, b)", "`a / b`.", |cx, a| arithmetic(cx, Divide, a)),
        Builtin::native("operator_mod(a, b)", "`a mod b`.", |cx, a| arithmetic(cx, Modulo, a)),
        Builtin::native("operator_percent(a, b)", "", |cx, a| arithmetic(cx, Modulo, a)),
        Builtin::native("operator_pow(a, b)", "", power),
        Builtin::native("operator_addi(a, b)", "", |cx, a| {
            through(cx, a, |a| number::plus_i(&a[0], &a[1]))
        }),
        Builtin::native("operator_neg(a)", "", |cx, a| through(cx, a, |a| number::negate(&a[0]))),
        Builtin::native("operator_bnot(a)", "", |cx, a| {
            through(cx, a, |a| number::complement(&a[0]))
        }),
        Builtin::native("operator_not(a)", "", |cx, a| {
            through(cx, a, |a| Ok((!a[0].is_true()).into()))
        }),
        Builtin::heavy("operator_band(a, b)", "", |a| Bitwise::And.apply(&a[0], &a[1])),
        Builtin::heavy("operator_bor(a, b)", "", |a| Bitwise::Or.apply(&a[0], &a[1])),
        Builtin::heavy("operator_bxor(a, b)", "", |a| Bitwise::Xor.apply(&a[0], &a[1])),
        Builtin::heavy("operator_shift_left(a, b)", "", |a| Bitwise::ShiftLeft.apply(&a[0], &a[1])),
        Builtin::heavy("operator_shift_right(a, b)", "", |a| {
            Bitwise::ShiftRight.apply(&a[0], &a[1])
        }),
        Builtin::native("operator_lt(a, b)", "`a < b`.", |cx, a| {
            compared(cx, a, |order, _| order.is_lt().into())
        }),
        Builtin::native("operator_lte(a, b)", "`a <= b`.", |cx, a| {
            compared(cx, a, |order, _| order.is_le().into())
        }),
        Builtin::native("operator_gt(a, b)", "`a > b`.", |cx, a| {
            compared(cx, a, |order, _| order.is_gt().into())
        }),
        Builtin::native("operator_gte(a, b)", "`a >= b`.", |cx, a| {
            compared(cx, a, |order, _| order.is_ge().into())
        }),
        Builtin::native("operator_eq(a, b)", "`a == b`.", |cx, a| {
            compared(cx, a, |order, _| order.is_eq().into())
        }),
        Builtin::native("operator_not_eq(a, b)", "`a != b`.", |cx, a| {
            compared(cx, a, |order, _| order.is_ne().into())
        }),
        Builtin::pure("operator_and(a, b)", "", |a| {
            Ok(if a[0].is_true() && a[1].is_true() { a[1].take() } else { false.into() })
        }),
        Builtin::pure("operator_or(a, b)", "", |a| Ok(a[usize::from(!a[0].is_true())].take())),
        Builtin::pure("operator_equal(a, b)", "", |a| {
            Ok((a[0] == a[1]).then(|| a[1].take()).into())
        }),
        Builtin::pure("operator_semicolon(a, b)", "", |a| Ok(a[1].take())),
        Builtin::pure("operator_paren(a)", "", |a| Ok(a[0].take())),
        Builtin::pure("operator_pin(a)", "", |a| Ok(a[0].take())),
        Builtin::native("operator_brackets(a, key)", "", |cx, a| {
            cx.expect_keys(&a[1..]);
            Ok(access::path(&a[0], &a[1..], cx.state, &mut 0)?)
        }),
        Builtin::native("operator_address(a)", "", c::address),
        Builtin::native("operator_dereference(a)", "", c::dereference),
        Builtin::effect("operator_assign(cell, value)", "", assign),
        Builtin::effect("operator_assign_arrow(cell, value)", "", assign),
    ],
    source: "",
};

fn through(
    cx: &mut Context<'_, '_>,
    operands: &mut [Value],
    apply: fn(&[Value]) -> Result<Value, Fault>,
) -> Outcome {
    operands.iter_mut().for_each(|operand| *operand = cx.state.read_through(operand.take()));
    Ok(apply(operands)?)
}

pub(crate) fn power(cx: &mut Context<'_, '_>, operands: &mut [Value]) -> Outcome {
    let [base, exponent] = [0, 1].map(|index| cx.state.read_through(operands[index].take()));
    let times = number::to_f64(&exponent).unwrap_or(1.0).abs();
    let words = size_in_bits(&base) as f64 * times / 64.0 + size_in_bits(&exponent) as f64;
    offload_above(cx, (words * words / 4.0) as usize, move || number::power(&base, &exponent))
}

/// `cell <- value`.
fn assign(cx: &mut Context<'_, '_>, operands: &mut [Value]) -> Outcome {
    let (cell, value) = (operands[0].take(), operands[1].take());
    if let Some(cow) = cell.as_cow() {
        cow.set(cx.state.read_through(value));
        return Ok(cell);
    }
    let Some(variable) = cell.as_var() else {
        let message = format!("`<-` needs a cow or an unset variable, not {}", print::brief(&cell));
        return Err(Stop::Fault(
            Fault::new(FaultKind::Type, message)
                .with_hint("a `?` is set once; a name is bound again with `=`"),
        ));
    };
    // Chains of variables could close into a ring.
    if value.as_var().is_some() {
        return Err(Fault::expected("a value that is no unset variable", &value).into());
    }
    let value = match variable.type_name() {
        Some(type_name) if cast::has_type(&value, type_name) => cast::cast(type_name, value)?,
        Some(type_name) => {
            return Err(Fault::expected(&format!("a value of type {type_name}"), &value).into());
        }
        None => value,
    };
    variable.set(value.clone())?;
    Ok(value)
}
