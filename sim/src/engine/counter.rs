//! The counter behind an identity column or a sequence.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Typed;
use crate::error::Result;
use crate::types::{SqlType, Value};

/// Hands out the values of an identity or a sequence. Like the server's, it is never rolled back.
pub struct Counter {
    pub start: i128,
    pub step: i128,
    /// The current value, and whether it has been handed out.
    pub state: Mutex<(i128, bool)>,
}

impl Counter {
    pub fn new(start: i128, step: i128, state: (i128, bool)) -> Arc<Self> {
        Arc::new(Self { start, step, state: state.into() })
    }

    pub fn copy(&self) -> Arc<Self> {
        Self::new(self.start, self.step, *self.state.lock())
    }

    /// `accept` sees the next value, and may change or refuse it.
    pub fn advance(&self, accept: impl FnOnce(i128) -> Result<i128>) -> Result<i128> {
        let mut state = self.state.lock();
        *state = (accept(if state.1 { state.0.saturating_add(self.step) } else { state.0 })?, true);
        Ok(state.0)
    }

    /// An explicit value moves the counter only forwards.
    pub fn observe(&self, value: i128) {
        let mut state = self.state.lock();
        *state = (if self.step > 0 { state.0.max(value) } else { state.0.min(value) }, true);
    }

    pub fn current(&self) -> i128 {
        self.state.lock().0
    }

    pub fn last(&self) -> Option<i128> {
        let (value, used) = *self.state.lock();
        used.then_some(value)
    }

    /// The values that a type of whole numbers can hold; `None` for any other type.
    pub fn limits(ty: SqlType) -> Option<(i128, i128)> {
        match ty {
            SqlType::TinyInt => Some((0, 255)),
            SqlType::SmallInt => Some((i16::MIN.into(), i16::MAX.into())),
            SqlType::Int => Some((i32::MIN.into(), i32::MAX.into())),
            SqlType::BigInt => Some((i64::MIN.into(), i64::MAX.into())),
            SqlType::Decimal(digits, 0) | SqlType::Numeric(digits, 0) => {
                Some(10_i128.pow(digits.into()) - 1).map(|largest| (-largest, largest))
            }
            _ => None,
        }
    }

    pub fn number(value: &Value) -> Option<i128> {
        match value {
            Value::Decimal(digits) => Some(digits.get()),
            other => other.as_int().map(i128::from),
        }
    }

    /// A number within the type's limits, as that type.
    pub fn typed(ty: SqlType, number: i128) -> Typed {
        Typed { ty, value: if ty.is_integer() { Value::Int(number as i64) } else { Value::decimal(number) } }
    }
}
