//! A SQL Server stand-in with change data capture.
//!
//! `tds` speaks the wire protocol and knows no SQL; the engine runs SQL and knows no wire format. They meet in
//! [`api`], and both build on the values of [`types`].

pub mod api;
pub mod engine;
pub mod error;
pub mod script;
mod syntax;
pub mod tds;
pub mod types;
