//! T-SQL text to a syntax tree, and expressions back to the text that the server stores.
//!
//! sqlparser splits the text into tokens. The grammar is ours: its own needs semicolons between statements and lacks
//! table hints, index options and most of the DDL that real schemas use. What is not understood is an error.

mod admin;
pub mod ast;
mod cursor;
mod ddl;
mod dml;
mod expr;
mod lexer;
mod query;
mod render;
mod security;
mod statement;
mod table;

use crate::error::Result;
use cursor::Parser;
pub use render::{bracket, stored_definition};

pub fn parse_batch(sql: &str) -> Result<Vec<ast::Statement>> {
    Parser::whole(sql, Parser::batch)
}

/// The `@a int, @b nvarchar(10) OUTPUT` of `sp_executesql`.
pub fn parse_parameters(text: &str) -> Result<Vec<ast::Parameter>> {
    Parser::whole(text, Parser::parameters)
}

/// A name as `OBJECT_ID` and `sp_rename` take it, in which reserved words and spaces need no brackets.
pub fn parse_name(text: &str) -> Option<ast::Name> {
    let mut parts = vec![String::new()];
    let mut chars = text.trim().chars().peekable();
    while let Some(c) = chars.next() {
        let part = parts.last_mut()?;
        match c {
            '.' => parts.push(String::new()),
            '[' | '"' if part.is_empty() => {
                let close = if c == '[' { ']' } else { '"' };
                loop {
                    let c = chars.next()?;
                    if c == close && chars.next_if_eq(&close).is_none() {
                        break;
                    }
                    part.push(c);
                }
                if chars.peek().is_some_and(|&next| next != '.') {
                    return None;
                }
            }
            _ => part.push(c),
        }
    }
    (parts.len() <= 4 && !parts.last()?.is_empty()).then_some(ast::Name(parts))
}
