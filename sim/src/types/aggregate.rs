//! Aggregate functions.

use super::SqlType::{self, *};
use super::operator::invalid_operand;
use super::{Arg, Len, Mode, Value, convert, number};
use crate::error::{Result, SqlError};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Count,
    CountBig,
    Sum,
    Avg,
    Min,
    Max,
    Checksum,
    Strings,
}

const NAMES: [(&str, Kind); 8] = [
    ("count", Kind::Count),
    ("count_big", Kind::CountBig),
    ("sum", Kind::Sum),
    ("avg", Kind::Avg),
    ("min", Kind::Min),
    ("max", Kind::Max),
    ("checksum_agg", Kind::Checksum),
    ("string_agg", Kind::Strings),
];

fn kind(name: &str) -> Option<Kind> {
    NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, kind)| *kind)
}

/// Clone the bound one for each group. DISTINCT and WITHIN GROUP are the caller's; `COUNT(*)` counts a constant.
#[derive(Clone, Debug)]
pub struct Aggregate {
    pub ty: SqlType,
    kind: Kind,
    input: SqlType,
    separator: SqlType,
    count: i64,
    so_far: Value,
    joined: Vec<u8>,
}

impl Aggregate {
    pub fn is_named(name: &str) -> bool {
        kind(name).is_some()
    }

    pub fn new(name: &str, args: &[Arg]) -> Result<Self> {
        let kind = kind(name).ok_or_else(|| SqlError::unsupported(format!("the aggregate {name}")))?;
        let wanted = if kind == Kind::Strings { 2 } else { 1 };
        if args.len() != wanted {
            return Err(
                SqlError::new(174, format!("The {name} function requires {wanted} argument(s).")).with_class(15)
            );
        }
        let input = args[0].ty;
        let ty = match (kind, input) {
            (Kind::Count, _) if !input.is_legacy_lob() => Int,
            (Kind::CountBig, _) if !input.is_legacy_lob() => BigInt,
            (Kind::Min | Kind::Max, _) if input.is_comparable() && input != Bit => input,
            (Kind::Sum | Kind::Avg | Kind::Checksum, TinyInt | SmallInt | Int) => Int,
            (Kind::Sum | Kind::Avg, BigInt) => BigInt,
            (Kind::Sum | Kind::Avg, Money | SmallMoney) => Money,
            (Kind::Sum | Kind::Avg, Real | Float) => Float,
            (Kind::Sum, Decimal(_, scale) | Numeric(_, scale)) => input.with_digits(38, scale),
            (Kind::Avg, Decimal(_, scale) | Numeric(_, scale)) => input.with_digits(38, scale.max(6)),
            (Kind::Strings, _) if input.is_max() && input.is_string() => input,
            (Kind::Strings, _) if input.is_string() => input.varying().with_len(Len::Of(8000)),
            (Kind::Strings, _) => SqlType::STRING.with_len(Len::Of(4000)),
            _ => return Err(invalid_operand(input, name)),
        };
        Ok(Self { ty, kind, input, separator: args[wanted - 1].ty, count: 0, so_far: Value::Null, joined: Vec::new() })
    }

    /// Skips NULLs.
    pub fn add(&mut self, args: &[Value]) -> Result<()> {
        let Some(value) = args.first().filter(|value| !value.is_null()) else { return Ok(()) };
        self.count += 1;
        match self.kind {
            Kind::Count | Kind::CountBig => {}
            Kind::Min | Kind::Max => {
                let order = self.ty.compare(value, &self.so_far);
                if self.count == 1 || if self.kind == Kind::Min { order.is_lt() } else { order.is_gt() } {
                    self.so_far = value.clone();
                }
            }
            Kind::Checksum => self.so_far = Value::Int(self.so_far.int() ^ value.int()),
            Kind::Sum | Kind::Avg if self.ty == Float => {
                self.so_far = number::float(self.so_far.float() + value.float(), Float)?
            }
            Kind::Sum | Kind::Avg => {
                self.so_far = number::checked(self.so_far.digits().checked_add(value.digits()), self.ty)?
            }
            Kind::Strings => {
                let separator = args.get(1).filter(|_| self.count > 1).map(|separator| (separator, self.separator));
                for (part, ty) in separator.into_iter().chain([(value, self.input)]) {
                    self.joined.extend(convert(part, ty, self.ty.unbounded(), Mode::Implicit)?.bytes());
                }
                if self.joined.len() > self.ty.capacity() {
                    return Err(SqlError::new(9829, "STRING_AGG aggregation result exceeded the limit of 8000 bytes."));
                }
            }
        }
        Ok(())
    }

    pub fn finish(&self) -> Result<Value> {
        match self.kind {
            Kind::Count | Kind::CountBig => number::checked(Some(self.count.into()), self.ty),
            _ if self.count == 0 => Ok(Value::Null),
            Kind::Avg if self.ty == Float => Ok(Value::Float(self.so_far.float() / self.count as f64)),
            Kind::Avg => {
                let total = number::rescale(self.so_far.digits(), self.input.scale(), self.ty.scale());
                number::checked(total.map(|total| total / i128::from(self.count)), self.ty)
            }
            Kind::Strings => Ok(Value::binary(&self.joined)),
            _ => Ok(self.so_far.clone()),
        }
    }
}
