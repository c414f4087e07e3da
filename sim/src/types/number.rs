//! Exact numbers as digits and a scale, and numbers as text.

use num_bigint::BigInt;

use super::{SqlType, Value};
use crate::error::{Result, SqlError};

const POWERS: [i128; 39] = {
    let (mut powers, mut n) = ([1; 39], 1);
    while n < powers.len() {
        powers[n] = powers[n - 1] * 10;
        n += 1;
    }
    powers
};

pub fn pow10(n: u8) -> i128 {
    POWERS[usize::from(n)]
}

pub fn overflow(from: &str, to: SqlType) -> SqlError {
    let to = if to.is_decimal() { "numeric" } else { to.name() };
    SqlError::new(8115, format!("Arithmetic overflow error converting {from} to data type {to}."))
}

/// Rounds half away from zero.
pub fn divide_rounding(n: i128, by: i128) -> i128 {
    let rest = (n % by).abs();
    n / by + if rest >= by.abs() - rest { n.signum() * by.signum() } else { 0 }
}

pub fn rescale(digits: i128, from: u8, to: u8) -> Option<i128> {
    match to.checked_sub(from) {
        Some(0) => Some(digits),
        Some(more) => digits.checked_mul(pow10(more)),
        None => Some(divide_rounding(digits, pow10(from - to))),
    }
}

/// For the intermediate results that outgrow 128 bits.
pub fn rescale_big(digits: BigInt, from: u32, to: u32) -> BigInt {
    let unit = BigInt::from(10).pow(from.abs_diff(to));
    if to >= from {
        return digits * unit;
    }
    let half = &unit / 2;
    (if digits < BigInt::ZERO { digits - half } else { digits + half }) / unit
}

/// The value of an exact type with these digits, if they are in its range.
pub fn exact(digits: i128, ty: SqlType) -> Option<Value> {
    let range = match ty {
        SqlType::Decimal(precision, _) | SqlType::Numeric(precision, _) => {
            return (digits.unsigned_abs() < pow10(precision) as u128).then(|| Value::decimal(digits));
        }
        SqlType::Bit => 0..=1,
        SqlType::TinyInt => 0..=255,
        SqlType::SmallInt => i16::MIN.into()..=i16::MAX.into(),
        SqlType::BigInt | SqlType::Money => i64::MIN..=i64::MAX,
        _ => i32::MIN.into()..=i32::MAX.into(),
    };
    i64::try_from(digits).ok().filter(|n| range.contains(n)).map(Value::Int)
}

/// The result of arithmetic, which is `None` if it overflowed on the way.
pub fn checked(digits: Option<i128>, ty: SqlType) -> Result<Value> {
    digits.and_then(|digits| exact(digits, ty)).ok_or_else(|| overflow("expression", ty))
}

pub fn float(x: f64, ty: SqlType) -> Result<Value> {
    let x = if ty == SqlType::Real { f64::from(x as f32) } else { x };
    if x.is_finite() { Ok(Value::Float(x)) } else { Err(overflow("expression", ty)) }
}

pub fn to_float(digits: i128, scale: u8) -> f64 {
    // One division is correctly rounded only while both of its operands are exact.
    if digits.unsigned_abs() < 1 << 53 && scale <= 22 {
        return digits as f64 / pow10(scale) as f64;
    }
    format(digits, scale).parse().unwrap_or_default()
}

pub enum Unreadable {
    Syntax,
    Overflow,
}

/// Reads `[sign]digits[.digits]`, rounded to `scale`.
pub fn parse(text: &str, scale: u8) -> Result<i128, Unreadable> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text).trim_start_matches(' ');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    if whole.len() + fraction.len() == 0 || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return Err(Unreadable::Syntax);
    }
    let kept = fraction.bytes().chain(std::iter::repeat(b'0')).take(scale.into());
    let round_up = fraction.as_bytes().get(usize::from(scale)).is_some_and(|&digit| digit >= b'5');
    let digits =
        whole.bytes().chain(kept).try_fold(0i128, |n, digit| n.checked_mul(10)?.checked_add((digit - b'0').into()));
    let digits = digits.and_then(|n| n.checked_add(round_up.into())).ok_or(Unreadable::Overflow)?;
    Ok(if text.starts_with('-') { -digits } else { digits })
}

pub fn format(digits: i128, scale: u8) -> String {
    if scale == 0 {
        return digits.to_string();
    }
    let (unit, width, sign) = (pow10(scale) as u128, usize::from(scale), if digits < 0 { "-" } else { "" });
    format!("{sign}{}.{:0width$}", digits.unsigned_abs() / unit, digits.unsigned_abs() % unit)
}

pub fn format_money(digits: i128, style: i32) -> String {
    if matches!(style, 2 | 126) {
        return format(digits, 4);
    }
    let mut text = format(divide_rounding(digits, 100), 2);
    if style != 0 {
        let first = usize::from(text.starts_with('-'));
        (first + 1..text.len().saturating_sub(5)).rev().step_by(3).for_each(|at| text.insert(at, ','));
    }
    text
}

pub fn format_float(x: f64, ty: SqlType, style: i32) -> String {
    let decimals = match style {
        1 => 7,
        126 if ty == SqlType::Real => 7,
        2 | 126 => 15,
        3 => 16,
        _ => 5,
    };
    let scientific = format!("{x:.decimals$e}");
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    match decimals {
        5 if (-4..6).contains(&exponent) => trimmed(&format!("{x:.*}", (5 - exponent) as usize)),
        5 => format!("{}e{exponent:+04}", trimmed(mantissa)),
        _ => format!("{mantissa}e{exponent:+04}"),
    }
}
