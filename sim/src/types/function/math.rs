//! Mathematical functions.

use rand::{Rng, SeedableRng};

use super::{Call, Function};
use crate::error::{Result, SqlError};
use crate::types::SqlType::{self, *};
use crate::types::{Mode, Value, convert, number};

pub fn bind(call: &Call) -> Option<Result<Function>> {
    let real = |f: fn(f64) -> f64| call.exactly(&[Float], Float, move |args| finite(f(args[0].float())));
    Some(match call.name {
        "abs" | "sign" | "floor" | "ceiling" => same_type(call),
        "round" => round(call),
        "power" => power(call),
        "sqrt" => real(f64::sqrt),
        "square" => real(|x| x * x),
        "exp" => real(f64::exp),
        "log10" => real(f64::log10),
        "log" if call.args.len() == 1 => real(f64::ln),
        "log" => call.exactly(&[Float, Float], Float, |args| finite(args[0].float().log(args[1].float()))),
        "sin" => real(f64::sin),
        "cos" => real(f64::cos),
        "tan" => real(f64::tan),
        "asin" => real(f64::asin),
        "acos" => real(f64::acos),
        "atan" => real(f64::atan),
        "atn2" => call.exactly(&[Float, Float], Float, |args| finite(args[0].float().atan2(args[1].float()))),
        "pi" => call.exactly(&[], Float, |_| Ok(Value::Float(std::f64::consts::PI))),
        "rand" if call.args.is_empty() => Ok(Function::new(Float, |_| Ok(Value::Float(rand::random()))).changing()),
        "rand" => call.exactly(&[Int], Float, |args| {
            Ok(Value::Float(rand::rngs::StdRng::seed_from_u64(args[0].int() as u64).random()))
        }),
        _ => return None,
    })
}

fn finite(x: f64) -> Result<Value> {
    if x.is_nan() || x == f64::NEG_INFINITY {
        return Err(SqlError::new(3623, "An invalid floating point operation occurred."));
    }
    number::float(x, Float)
}

fn promoted(ty: SqlType) -> SqlType {
    match ty {
        Null | TinyInt | SmallInt | Int => Int,
        SmallMoney | Money => Money,
        BigInt | Decimal(..) | Numeric(..) => ty,
        _ => Float,
    }
}

fn same_type(call: &Call) -> Result<Function> {
    let input = promoted(call.ty(0));
    let whole = input.is_decimal() && matches!(call.name, "floor" | "ceiling");
    let ty = if whole { input.with_digits(input.precision(), 0) } else { input };
    let (unit, one) = (number::pow10(input.scale()), number::pow10(ty.scale()));
    type Pair = (fn(f64) -> f64, fn(i128, i128, i128) -> i128);
    let (float, digits): Pair = match call.name {
        "abs" => (f64::abs, |n, _, _| n.abs()),
        "sign" => (|x| if x == 0.0 { 0.0 } else { x.signum() }, |n, _, one| n.signum() * one),
        "floor" => (f64::floor, |n, unit, one| n.div_euclid(unit) * one),
        _ => (f64::ceil, |n, unit, one| -(-n).div_euclid(unit) * one),
    };
    call.exactly(&[input], ty, move |args| match &args[0] {
        Value::Float(x) => Ok(Value::Float(float(*x))),
        value => number::checked(Some(digits(value.digits(), unit, one)), ty),
    })
}

fn round(call: &Call) -> Result<Function> {
    call.arity(2, 3)?;
    let ty = promoted(call.ty(0));
    call.bind(&[ty, Int, Int], ty, move |args| {
        let (places, truncate) = (args[1].int(), args.get(2).is_some_and(|flag| flag.int() != 0));
        if let Value::Float(x) = args[0] {
            let unit = 10f64.powi(places.clamp(-308, 308) as i32);
            let rounded = if truncate { (x * unit).trunc() } else { (x * unit).round() } / unit;
            return Ok(Value::Float(if rounded.is_finite() { rounded } else { x }));
        }
        let dropped @ ..=38 = (i64::from(ty.scale()) - places).max(0) else { return number::checked(Some(0), ty) };
        let (digits, unit) = (args[0].digits(), number::pow10(dropped as u8));
        number::checked(
            if truncate { digits / unit } else { number::divide_rounding(digits, unit) }.checked_mul(unit),
            ty,
        )
    })
}

fn power(call: &Call) -> Result<Function> {
    let ty = promoted(call.ty(0));
    let ty = if ty.is_decimal() { ty.with_digits(38, ty.scale()) } else { ty };
    call.exactly(&[Float, Float], ty, move |args| {
        convert(&finite(args[0].float().powf(args[1].float()))?, Float, ty, Mode::Implicit)
    })
}
