//! INFORMATION_SCHEMA, written over the `sys` views as the server's own is.

use std::sync::LazyLock;

use crate::error::{Result, SqlError};
use crate::syntax::ast::{Query, Statement};
use crate::syntax::parse_batch;

/// Each view's query follows a line with its name.
pub static DEFINED: LazyLock<Vec<(&str, Result<Query>)>> = LazyLock::new(|| {
    let views = include_str!("information.sql").split("-- ").filter_map(|view| view.split_once('\n'));
    views.map(|(name, sql)| (name.trim(), query(sql))).collect()
});

fn query(sql: &str) -> Result<Query> {
    match parse_batch(sql)?.pop() {
        Some(Statement::Query(query)) => Ok(*query),
        _ => Err(SqlError::unsupported("a system view that is not a query")),
    }
}
