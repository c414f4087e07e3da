//! The catalog procedures through which ODBC and JDBC drivers describe tables. Unlike the server's, they also list
//! what the caller has no permission on.

use super::Procedure;
use crate::api::Sink;
use crate::engine::Session;
use crate::error::{Result, SqlError};

/// The query sees the table's name as `@1`, its schema as `@2`, and the `other` parameters from `@3` on.
fn describe(session: &mut Session, sink: &mut dyn Sink, query: &str, other: &[&str]) -> Result<()> {
    if session.text("@table_qualifier")?.is_some_and(|name| !name.eq_ignore_ascii_case(&session.db.name)) {
        let message = "The database name component of the object qualifier must be the name of the current database.";
        return Err(SqlError::new(15250, message));
    }
    let names = ["@table_name", "@table_owner"].iter().chain(other);
    let args = names.map(|name| session.variable(name).cloned()).collect::<Result<_>>()?;
    session.internal_to(query, args, sink)
}

macro_rules! parameters {
    ($other:literal) => {
        concat!(
            "@table_name nvarchar(384) = NULL, @table_owner nvarchar(384) = NULL, @table_qualifier sysname = NULL",
            $other
        )
    };
}

pub const PROCEDURES: &[Procedure] = &[
    Procedure::system("sp_tables", parameters!(", @table_type varchar(100) = NULL"), |session, sink| {
        describe(session, sink, include_str!("tables.sql"), &["@table_type"])
    }),
    Procedure::system(
        "sp_columns_100",
        parameters!(", @column_name nvarchar(384) = NULL, @NameScope int = 0, @ODBCVer int = 3"),
        |session, sink| describe(session, sink, include_str!("columns.sql"), &["@column_name"]),
    ),
    Procedure::system("sp_pkeys", parameters!(""), |session, sink| {
        describe(session, sink, include_str!("keys.sql"), &[])
    }),
    Procedure::system(
        "sp_statistics_100",
        parameters!(", @index_name sysname = '%', @is_unique char(1) = 'N', @accuracy char(1) = 'Q'"),
        |session, sink| describe(session, sink, include_str!("indexes.sql"), &["@index_name", "@is_unique"]),
    ),
];
