//! SQL Server's types, and all that can be computed from values alone.
//!
//! Work is split as the server splits it. Binding takes types, raises the errors of compile time and returns
//! something `Clone + Send + Sync` that is then applied to each row.

mod aggregate;
mod binary_form;
mod cast;
mod code_page;
mod collation;
mod date_text;
mod function;
mod hierarchy;
mod json;
mod like;
pub mod literal;
mod number;
mod operator;
mod order;
mod precedence;
mod spatial;
mod sql_type;
pub(crate) mod temporal;
mod text;
mod text_order;
mod value;
mod xml;

pub use aggregate::Aggregate;
pub use cast::{Cast, Mode, convert};
pub use collation::{Collation, Label};
pub use function::{Arg, Function};
pub use operator::{Binary, BinaryOp, UnaryOp};
pub use order::Comparison;
pub use sql_type::{Len, SqlType};
pub(crate) use text::utf16;
pub use value::{Blob, Value, Wide};
