//! Arithmetic, concatenation and bitwise operators, with the result types of "Precision, scale, and length".

use num_bigint::BigInt;

use super::SqlType;
use super::number::{self, pow10};
use super::temporal::{self, YEAR_1900};
use super::{Cast, Function, Len, Mode, Value};
use crate::error::{Result, SqlError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    BitAnd,
    BitOr,
    BitXor,
}

use BinaryOp::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnaryOp {
    Plus,
    Minus,
    BitNot,
}

#[derive(Clone, Debug)]
pub struct Binary {
    pub ty: SqlType,
    op: BinaryOp,
    left: Cast,
    right: Cast,
}

pub(super) fn invalid_operand(ty: SqlType, operator: &str) -> SqlError {
    SqlError::new(8117, format!("Operand data type {} is invalid for {} operator.", ty.name(), operator.to_lowercase()))
}

impl Binary {
    pub fn new(op: BinaryOp, left: SqlType, right: SqlType) -> Result<Self> {
        let common = match left.common(right)? {
            SqlType::Null => SqlType::Int,
            ty => ty,
        };
        let (ty, operands) = match op {
            BitAnd | BitOr | BitXor if common.is_integer() || common == SqlType::Bit => (common, [common; 2]),
            BitAnd | BitOr | BitXor => return Err(invalid_operand(common, "bitwise")),
            Add if common.len().is_some() && !common.is_legacy_lob() => {
                let len = match [left, right].map(|ty| ty.len().unwrap_or(Len::Of(1))) {
                    [Len::Of(a), Len::Of(b)] => Len::Of(a + b),
                    _ => Len::Max,
                };
                (common.varying().with_len(len), [common.unbounded(); 2])
            }
            Add | Subtract if matches!(common, SqlType::DateTime | SqlType::SmallDateTime) => (common, [common; 2]),
            _ if common.is_decimal() => {
                let [a, b] = [left, right]
                    .map(|ty| if ty.is_exact() { common.with_digits(ty.precision(), ty.scale()) } else { common });
                (decimal_result(op, a, b), [a, b])
            }
            _ if common.is_integer() || common.is_money() || common.is_float() && op != Modulo => (common, [common; 2]),
            _ => return Err(invalid_operand(common, &format!("{op:?}"))),
        };
        Ok(Self {
            ty,
            op,
            left: Cast::new(left, operands[0], Mode::Implicit)?,
            right: Cast::new(right, operands[1], Mode::Implicit)?,
        })
    }

    pub fn apply(&self, left: &Value, right: &Value) -> Result<Value> {
        if left.is_null() || right.is_null() {
            return Ok(Value::Null);
        }
        let (left, right) = (self.left.borrowing(left)?, self.right.borrowing(right)?);
        if matches!(self.op, Divide | Modulo) && right.digits() == 0 && right.float() == 0.0 {
            return Err(SqlError::new(8134, "Divide by zero error encountered."));
        }
        let result = match (&*left, &*right) {
            (Value::Int(a), Value::Int(b)) => number::exact(self.integers(*a, *b), self.ty),
            (Value::Float(a), Value::Float(b)) => return number::float(self.floats(*a, *b), self.ty),
            (Value::Ticks(a), Value::Ticks(b)) => {
                temporal::make(self.ty, if self.op == Add { a + (b - YEAR_1900) } else { a - (b - YEAR_1900) }, 0)
            }
            (Value::Bytes(a), Value::Bytes(b)) => {
                let joined = [&**a, &**b].concat();
                Some(Value::binary(&joined[..joined.len().min(self.ty.capacity())]))
            }
            (a, b) => {
                let (a, b) = (a.digits(), b.digits());
                self.decimals(a, b)
                    .or_else(|| self.big_decimals(a, b))
                    .and_then(|digits| number::exact(digits, self.ty))
            }
        };
        result.ok_or_else(|| number::overflow("expression", self.ty))
    }

    fn integers(&self, a: i64, b: i64) -> i128 {
        let (a, b, money) = (i128::from(a), i128::from(b), self.ty.is_money());
        match self.op {
            Add => a + b,
            Subtract => a - b,
            Multiply if money => number::divide_rounding(a * b, 10_000),
            Multiply => a * b,
            Divide if money => a * 10_000 / b,
            Divide => a / b,
            Modulo => a % b,
            BitAnd => a & b,
            BitOr => a | b,
            BitXor => a ^ b,
        }
    }

    fn floats(&self, a: f64, b: f64) -> f64 {
        match self.op {
            Add => a + b,
            Subtract => a - b,
            Multiply => a * b,
            _ => a / b,
        }
    }

    /// `None` where 128 bits are too few on the way. Division truncates; the others round.
    fn decimals(&self, a: i128, b: i128) -> Option<i128> {
        let (sa, sb, scale) = (self.left.ty.scale(), self.right.ty.scale(), self.ty.scale());
        let small = |scale: u8| (scale <= 38).then_some(scale);
        let aligned = || number::rescale(a, sa, sa.max(sb)).zip(number::rescale(b, sb, sa.max(sb)));
        let exact = match self.op {
            Multiply => return number::rescale(a.checked_mul(b)?, small(sa + sb)?, scale),
            Divide => return Some(a.checked_mul(pow10(small((scale + sb).checked_sub(sa)?)?))? / b),
            Add => aligned().and_then(|(a, b)| a.checked_add(b)),
            Subtract => aligned().and_then(|(a, b)| a.checked_sub(b)),
            _ => aligned().map(|(a, b)| a % b),
        };
        number::rescale(exact?, sa.max(sb), scale)
    }

    fn big_decimals(&self, a: i128, b: i128) -> Option<i128> {
        let [sa, sb, scale] = [self.left.ty, self.right.ty, self.ty].map(|ty| u32::from(ty.scale()));
        let shared = sa.max(sb);
        let (a, b) = (number::rescale_big(a.into(), sa, shared), number::rescale_big(b.into(), sb, shared));
        let (digits, from) = match self.op {
            Add => (a + b, shared),
            Subtract => (a - b, shared),
            Multiply => (a * b, 2 * shared),
            Divide => (a * BigInt::from(10).pow(scale) / b, scale),
            _ => (a % b, shared),
        };
        number::rescale_big(digits, from, scale).try_into().ok()
    }
}

fn decimal_result(op: BinaryOp, a: SqlType, b: SqlType) -> SqlType {
    let (sa, sb) = (a.scale(), b.scale());
    let (wa, wb) = (a.precision() - sa, b.precision() - sb);
    let (whole, scale) = match op {
        Multiply => (wa + wb + 1, sa + sb),
        Divide => (wa + sb, (sa + b.precision() + 1).max(6)),
        Modulo => (wa.min(wb), sa.max(sb)),
        _ => (wa.max(wb) + 1, sa.max(sb)),
    };
    match op {
        _ if whole + scale <= 38 => a.with_digits((whole + scale).max(1), scale),
        Multiply | Divide => a.with_digits(38, scale.min(38u8.saturating_sub(whole).max(6))),
        _ => a.with_digits(38, scale.min(38 - wa.max(wb))),
    }
}

impl Function {
    pub fn unary(op: UnaryOp, operand: SqlType) -> Result<Self> {
        let ty = match (op, operand) {
            (_, SqlType::Null) => SqlType::Int,
            (UnaryOp::Minus, SqlType::TinyInt) => SqlType::SmallInt,
            (UnaryOp::Plus, _) | (UnaryOp::BitNot, SqlType::Bit) => operand,
            _ if operand.is_integer() => operand,
            (UnaryOp::Minus, _) if operand.is_decimal() || operand.is_money() || operand.is_float() => operand,
            _ => return Err(invalid_operand(operand, &format!("{op:?}"))),
        };
        Ok(Self::new(ty, move |args| match (op, &args[0]) {
            (UnaryOp::Plus, value) => Ok(value.clone()),
            (UnaryOp::Minus, Value::Float(x)) => Ok(Value::Float(-x)),
            (UnaryOp::Minus, value) => number::checked(Some(-value.digits()), ty),
            (UnaryOp::BitNot, value) => Ok(Value::Int(match ty {
                SqlType::Bit => value.int() ^ 1,
                SqlType::TinyInt => value.int() ^ 0xFF,
                _ => !value.int(),
            })),
        }))
    }
}
