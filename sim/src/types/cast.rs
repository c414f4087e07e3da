//! Conversion of values. Binding picks a shortcut where the bytes stay as they are, which is what a bulk read of text
//! as varbinary needs; everything else goes by the target type.

use std::borrow::Cow;
use std::sync::Arc;

use super::SqlType::{self, *};
use super::number::{self, Unreadable};
use super::temporal::{self, DAY, YEAR_1900};
use super::{Value, binary_form, date_text, hierarchy, json, precedence, spatial, text, xml};
use crate::error::{Result, SqlError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Operands, variables and parameters: strings are cut silently.
    Implicit,
    /// Into a column: cutting more than trailing spaces is error 8152, which the engine may reword as 2628.
    Assign,
    /// CAST and CONVERT. From string to string the result keeps the source's collation: read `Cast::ty`.
    Explicit,
    /// TRY_CAST and TRY_CONVERT.
    Try,
}

#[derive(Clone, Copy, Debug)]
enum Shortcut {
    Same,
    /// The same, if it has between this few and this many bytes.
    SameIfSized(usize, usize),
    /// varchar to nvarchar of this many characters, if it is ASCII.
    Widen(usize),
    /// An integer or money, to a decimal of its scale that has room.
    ToDecimal,
    None,
}

#[derive(Clone, Debug)]
pub struct Cast {
    pub ty: SqlType,
    from: SqlType,
    mode: Mode,
    style: Option<i32>,
    shortcut: Shortcut,
}

/// Binds and applies a `Cast` in one step.
pub fn convert(value: &Value, from: SqlType, to: SqlType, mode: Mode) -> Result<Value> {
    Cast::new(from, to, mode)?.apply(value)
}

fn shortcut(from: SqlType, to: SqlType) -> Shortcut {
    let encoding = |ty: SqlType| ty.collation().map(|c| if ty.is_unicode() { 1200 } else { c.code_page() });
    let fixed = matches!(to, Char(..) | NChar(..) | Binary(_) | RowVersion);
    let same_bytes = from.len().is_some() && to.len().is_some() && encoding(from) == encoding(to);
    let roomy = from.is_exact() && to.is_exact() && from.scale() == to.scale() && from.precision() <= to.precision();
    match () {
        _ if from == to || from == Null => Shortcut::Same,
        _ if same_bytes && to == to.unbounded() => Shortcut::Same,
        _ if same_bytes || to.is_binary() && (from.is_string() || from.is_clr()) => {
            Shortcut::SameIfSized(if fixed { to.capacity() } else { 0 }, to.capacity())
        }
        _ if from.is_string() && !from.is_unicode() && matches!(to, NVarChar(..)) => Shortcut::Widen(to.capacity() / 2),
        _ if roomy && to.is_decimal() && !from.is_decimal() => Shortcut::ToDecimal,
        _ if roomy && to != Bit && from.is_decimal() == to.is_decimal() => Shortcut::Same,
        _ => Shortcut::None,
    }
}

impl Cast {
    /// 206, 257 or 529 if the conversion is not allowed in this mode.
    pub fn new(from: SqlType, to: SqlType, mode: Mode) -> Result<Self> {
        precedence::check(from, to, mode)?;
        let ty = match from.collation() {
            Some(collation) if matches!(mode, Mode::Explicit | Mode::Try) => to.with_collation(collation),
            _ => to,
        };
        Ok(Self { ty, from, mode, style: None, shortcut: shortcut(from, ty) })
    }

    pub fn with_style(self, style: i32) -> Self {
        Self { style: Some(style), shortcut: Shortcut::None, ..self }
    }

    /// `apply` would return its argument.
    pub fn is_identity(&self) -> bool {
        matches!(self.shortcut, Shortcut::Same)
    }

    /// `apply` would return any value that fits the type cast from, as when text is cast to a longer varbinary.
    pub fn keeps_stored_values(&self) -> bool {
        let is_roomy = |most| self.from.len().is_some() && self.from.capacity() <= most;
        self.is_identity() || matches!(self.shortcut, Shortcut::SameIfSized(0, most) if is_roomy(most))
    }

    pub(super) fn borrowing<'a>(&self, value: &'a Value) -> Result<Cow<'a, Value>> {
        if self.is_identity() { Ok(Cow::Borrowed(value)) } else { self.apply(value).map(Cow::Owned) }
    }

    pub fn apply(&self, value: &Value) -> Result<Value> {
        match (self.shortcut, value) {
            (Shortcut::Same, _) | (_, Value::Null) => Ok(value.clone()),
            (Shortcut::SameIfSized(least, most), Value::Bytes(bytes)) if (least..=most).contains(&bytes.len()) => {
                Ok(value.clone())
            }
            (Shortcut::Widen(most), Value::Bytes(bytes)) if bytes.len() <= most.min(256) && bytes.is_ascii() => {
                let mut wide = [0; 512];
                wide.chunks_exact_mut(2).zip(bytes.iter()).for_each(|(unit, &byte)| unit[0] = byte);
                Ok(Value::binary(&wide[..bytes.len() * 2]))
            }
            (Shortcut::ToDecimal, Value::Int(n)) => Ok(Value::decimal((*n).into())),
            _ if self.mode == Mode::Try => Ok(self.convert(value).unwrap_or_default()),
            _ => self.convert(value),
        }
    }

    fn convert(&self, value: &Value) -> Result<Value> {
        let (from, to) = (self.from, self.ty);
        match value {
            _ if from == to => Ok(value.clone()),
            Value::Variant(inner) => {
                precedence::check(inner.0, to, Mode::Explicit)?;
                Self { from: inner.0, ..self.clone() }.convert(&inner.1)
            }
            _ if to == Variant => Ok(Value::Variant(Arc::new((from, value.clone())))),
            _ if to.is_string() => self.make_string(value),
            _ if to.is_binary() => self.make_binary(value),
            _ if from.is_string() => self.parse(&from.string(value)),
            _ if from.is_binary() => self.reinterpret(value.bytes()),
            _ if to.is_temporal() => self.make_temporal(value),
            _ if from.is_temporal() => {
                let days = (value.ticks() - YEAR_1900) as f64 / DAY as f64;
                self.float_to_number(if to.is_integer() { days.round() } else { days })
            }
            Value::Float(x) => self.float_to_number(*x),
            _ => self.exact_to_number(value.digits()),
        }
    }

    fn overflow(&self) -> SqlError {
        number::overflow(
            if self.from.is_integer() && self.ty.is_integer() { "expression" } else { self.from.name() },
            self.ty,
        )
    }

    fn unreadable(&self) -> SqlError {
        let to = if self.ty.is_decimal() { "numeric" } else { self.ty.name() };
        SqlError::new(8114, format!("Error converting data type {} to {to}.", self.from.name()))
    }

    fn exact_to_number(&self, digits: i128) -> Result<Value> {
        let (from, to) = (self.from, self.ty);
        let scaled = match to {
            Bit => return Ok(Value::bit(digits != 0)),
            Real | Float => return number::float(number::to_float(digits, from.scale()), to),
            _ if to.is_integer() && from.is_decimal() => Some(digits / number::pow10(from.scale())),
            _ => number::rescale(digits, from.scale(), to.scale()),
        };
        scaled.and_then(|digits| number::exact(digits, to)).ok_or_else(|| match (from, to) {
            (SmallInt | Int, TinyInt | SmallInt) => {
                SqlError::new(220, format!("Arithmetic overflow error for data type {}, value = {digits}.", to.name()))
            }
            _ => self.overflow(),
        })
    }

    fn float_to_number(&self, x: f64) -> Result<Value> {
        let digits = match self.ty {
            Bit => return Ok(Value::bit(x != 0.0)),
            Real | Float => return number::float(x, self.ty),
            to if to.is_integer() => Some(x as i128),
            to => number::parse(&format!("{x:.60}"), to.scale()).ok(),
        };
        digits.and_then(|digits| number::exact(digits, self.ty)).ok_or_else(|| self.overflow())
    }

    fn make_temporal(&self, value: &Value) -> Result<Value> {
        let (from, to) = (self.from, self.ty);
        if !from.is_temporal() {
            let days = if from.is_float() { value.float() } else { number::to_float(value.digits(), from.scale()) };
            return date_text::from_days(days, to).ok_or_else(|| number::overflow("expression", to));
        }
        let in_utc = self.style == Some(1) && matches!(from, DateTimeOffset(_)) && !matches!(to, DateTimeOffset(_));
        let ticks = if in_utc { value.ticks() } else { temporal::local(from, value) };
        temporal::make(to, ticks, value.offset()).ok_or_else(|| date_text::out_of_range(from, to))
    }

    fn parse(&self, text: &str) -> Result<Value> {
        let (from, to, trimmed) = (self.from.name(), self.ty, text.trim_matches(' '));
        let exact = |text: &str, syntax: &dyn Fn() -> SqlError| match number::parse(text, to.scale()) {
            Ok(digits) if to == Bit => Ok(Value::bit(digits != 0)),
            Err(Unreadable::Syntax) => Err(syntax()),
            digits => digits.ok().and_then(|digits| number::exact(digits, to)).ok_or_else(|| match to {
                Int => {
                    SqlError::new(248, format!("The conversion of the {from} value '{text}' overflowed an int column."))
                }
                _ => self.overflow(),
            }),
        };
        let not_an_integer = || match to {
            BigInt => self.unreadable(),
            _ => SqlError::new(
                245,
                format!("Conversion failed when converting the {from} value '{text}' to data type {to}."),
            ),
        };
        match to {
            Bit if trimmed.eq_ignore_ascii_case("true") => Ok(Value::bit(true)),
            Bit if trimmed.eq_ignore_ascii_case("false") => Ok(Value::bit(false)),
            Decimal(..) | Numeric(..) => exact(trimmed, &|| self.unreadable()),
            _ if to.is_exact() && matches!(trimmed, "" | "+" | "-") => Ok(Value::Int(0)),
            Money | SmallMoney => exact(&trimmed.replace(['$', '€', '£', '¥', ','], ""), &|| {
                SqlError::new(235, "Cannot convert a char value to money. The char value has incorrect syntax.")
            }),
            _ if to.is_exact() && trimmed.contains('.') => Err(not_an_integer()),
            _ if to.is_exact() => exact(trimmed, &not_an_integer),
            Real | Float if trimmed.is_empty() => Ok(Value::Float(0.0)),
            Real | Float => {
                let x = trimmed.parse().ok().filter(|_| trimmed.contains(|c: char| c.is_ascii_digit()));
                number::float(x.ok_or_else(|| self.unreadable())?, to)
            }
            UniqueIdentifier => binary_form::parse_guid(text).ok_or_else(|| {
                SqlError::new(8169, "Conversion failed when converting from a character string to uniqueidentifier.")
            }),
            Xml => xml::normalise(text, self.style == Some(1)).map(|text| Value::nvarchar(&text)),
            Json if json::is_document(text) => Ok(Value::nvarchar(&json::compact(text))),
            Json => Err(json::malformed()),
            HierarchyId => hierarchy::parse(text).and_then(|path| hierarchy::encode(&path)),
            Geometry | Geography => spatial::from_text(to, text, spatial::default_srid(to)),
            _ => date_text::parse(text, self.from, to, self.style.unwrap_or(0)),
        }
    }

    fn reinterpret(&self, bytes: &[u8]) -> Result<Value> {
        match self.ty {
            Xml => match bytes.strip_prefix(&[0xFF, 0xFE]) {
                Some(wide) => self.parse(&String::from_utf16_lossy(&text::utf16(wide))),
                None => self.parse(&String::from_utf8_lossy(bytes)),
            },
            HierarchyId => hierarchy::decode(bytes).map(|_| Value::binary(bytes)),
            Geometry | Geography => spatial::decode(self.ty, bytes).map(|_| Value::binary(bytes)),
            to => binary_form::read(to, bytes).ok_or_else(|| self.unreadable()),
        }
    }

    fn truncated(&self, lost: bool) -> Result<()> {
        match self.from {
            Xml | Json if lost => {
                Err(SqlError::new(6354, "Target string size is too small to represent the XML instance"))
            }
            _ if lost && self.from.is_clr() => Err(SqlError::new(9835, "The CLR type's value would be truncated.")),
            _ if lost && self.mode == Mode::Assign => {
                Err(SqlError::new(8152, "String or binary data would be truncated."))
            }
            _ => Ok(()),
        }
    }

    fn make_string(&self, value: &Value) -> Result<Value> {
        let (from, to, style) = (self.from, self.ty, self.style.unwrap_or(0));
        let text = match from {
            _ if from.is_string() || from.is_unicode() => {
                let units = from.units(value);
                let fitted = to.fit(&units);
                let kept = text::trim_end(&units);
                if kept.len() * 4 > to.capacity() {
                    self.truncated(to.unbounded().fit(kept).bytes().len() > to.capacity())?;
                }
                return Ok(fitted);
            }
            _ if from.is_binary() && style == 0 => return self.fit_bytes(value.bytes().to_vec()),
            _ if from.is_binary() => {
                format!("{}{}", if style == 1 { "0x" } else { "" }, hex::encode_upper(value.bytes()))
            }
            _ if from.is_temporal() => date_text::format(from, value, self.style)?,
            Real | Float => number::format_float(value.float(), from, style),
            Money | SmallMoney => number::format_money(value.digits(), style),
            UniqueIdentifier => binary_form::format_guid(value.bytes()),
            HierarchyId => hierarchy::format(&hierarchy::decode(value.bytes())?),
            Geometry | Geography => spatial::decode(from, value.bytes())?.text(true),
            _ => number::format(value.digits(), from.scale()),
        };
        match from {
            _ if to.len().is_none_or(|len| text.len() <= len.get()) => {}
            TinyInt | SmallInt | Int if !to.is_unicode() => return Ok(to.fit_str("*")),
            UniqueIdentifier => {
                return Err(SqlError::new(
                    8170,
                    "Insufficient result space to convert uniqueidentifier value to char.",
                ));
            }
            _ if from.is_exact() || from.is_float() => return Err(self.overflow()),
            _ => self.truncated(true)?,
        }
        Ok(to.fit_str(&text))
    }

    fn make_binary(&self, value: &Value) -> Result<Value> {
        let (from, to) = (self.from, self.ty);
        let bytes = match self.style {
            Some(style @ (1 | 2)) if from.is_string() => {
                let text = from.string(value);
                let digits =
                    if style == 1 { text.strip_prefix("0x").or(text.strip_prefix("0X")) } else { Some(&*text) };
                digits.and_then(|digits| hex::decode(digits.trim_end()).ok()).ok_or_else(|| self.unreadable())?
            }
            _ if from == Xml => [&[0xFF, 0xFE], value.bytes()].concat(),
            _ => binary_form::write(from, value),
        };
        if binary_form::is_right_aligned(from) {
            let len = if let VarBinary(_) = to { bytes.len().min(to.capacity()) } else { to.capacity() };
            return Ok(Value::binary(&binary_form::right_aligned(&bytes, len)));
        }
        self.fit_bytes(bytes)
    }

    fn fit_bytes(&self, mut bytes: Vec<u8>) -> Result<Value> {
        self.truncated(bytes.iter().skip(self.ty.capacity()).any(|&byte| byte != 0 || self.from.is_clr()))?;
        bytes.truncate(self.ty.capacity());
        if self.ty.is_unicode() && bytes.len() % 2 == 1 {
            bytes.push(0);
        }
        self.ty.pad(&mut bytes);
        Ok(Value::binary(&bytes))
    }
}
