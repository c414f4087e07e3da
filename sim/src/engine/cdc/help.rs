//! The procedures that describe capture instances, to those who may read their changes.

use crate::api::Sink;
use crate::engine::catalog::Procedure;
use crate::engine::{Session, Typed, cells};
use crate::error::{Result, SqlError};

fn help(session: &mut Session, sink: &mut dyn Sink) -> Result<()> {
    session.require_cdc()?;
    let chosen = cells![session.text("@source_schema")?, session.text("@source_name")?];
    if chosen[0].value.is_null() != chosen[1].value.is_null() {
        return Err(SqlError::new(22972, "Both @source_schema and @source_name must be given, or neither."));
    }
    let names = session.internal("SELECT capture_instance, object_id FROM cdc.change_tables", vec![])?;
    let mut hidden = vec!["0".to_string()];
    for row in names {
        if session.permitted_instance(&row[0])?.is_none() {
            hidden.extend(row[1].text());
        }
    }
    let list = |table: &str, ordinal: &str| {
        format!("(SELECT STRING_AGG(CONVERT(nvarchar(max), QUOTENAME(column_name)), N', ') WITHIN GROUP (ORDER BY {ordinal})
                  FROM cdc.{table} AS c WHERE c.object_id = t.object_id)")
    };
    let sql = format!(
        "SELECT * FROM (SELECT OBJECT_SCHEMA_NAME(source_object_id) AS source_schema, OBJECT_NAME(source_object_id) AS source_table,
             capture_instance, object_id, source_object_id, start_lsn, end_lsn, supports_net_changes, has_drop_pending, role_name,
             index_name, filegroup_name, create_date, {} AS index_column_list, {} AS captured_column_list
         FROM cdc.change_tables AS t WHERE object_id NOT IN ({})) AS instances
         WHERE source_table IS NOT NULL AND (@1 IS NULL OR source_schema = @1 AND source_table = @2)
         ORDER BY source_schema, source_table, capture_instance",
        list("index_columns", "index_ordinal"),
        list("captured_columns", "column_ordinal"),
        hidden.join(", ")
    );
    session.internal_to(&sql, chosen, sink)
}

/// Runs a query about the instance that `@capture_instance` names, whose change table is `@1`.
fn about_instance(session: &mut Session, sql: &str, sink: &mut dyn Sink) -> Result<()> {
    session.require_cdc()?;
    let name: Typed = session.variable("@capture_instance")?.clone();
    let denied = || SqlError::new(22981, "Object does not exist or access is denied.");
    let (id, _) = session.permitted_instance(&name)?.ok_or_else(denied)?;
    let source = "OBJECT_SCHEMA_NAME(t.source_object_id) AS source_schema, OBJECT_NAME(t.source_object_id) AS source_table, t.capture_instance";
    session.internal_to(&format!("SELECT {source}, {sql}"), cells![id], sink)
}

const CAPTURED_COLUMNS: &str = "c.column_name, c.column_id, c.column_ordinal, c.column_type AS data_type, i.CHARACTER_MAXIMUM_LENGTH AS character_maximum_length,
        i.NUMERIC_PRECISION AS numeric_precision, i.NUMERIC_PRECISION_RADIX AS numeric_precision_radix, i.NUMERIC_SCALE AS numeric_scale,
        i.DATETIME_PRECISION AS datetime_precision
    FROM cdc.change_tables AS t JOIN cdc.captured_columns AS c ON c.object_id = t.object_id
    JOIN INFORMATION_SCHEMA.COLUMNS AS i ON i.TABLE_SCHEMA = N'cdc' AND i.TABLE_NAME = OBJECT_NAME(t.object_id) AND i.COLUMN_NAME = c.column_name
    WHERE t.object_id = @1 ORDER BY c.column_ordinal";
const DDL_HISTORY: &str = "h.required_column_update, h.ddl_command, h.ddl_lsn, h.ddl_time
    FROM cdc.change_tables AS t JOIN cdc.ddl_history AS h ON h.object_id = t.object_id WHERE t.object_id = @1 ORDER BY h.ddl_lsn";

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::system(
        "sp_cdc_help_change_data_capture",
        "@source_schema sysname = NULL, @source_name sysname = NULL",
        help,
    ),
    Procedure::system("sp_cdc_get_captured_columns", "@capture_instance sysname", |session, sink| {
        about_instance(session, CAPTURED_COLUMNS, sink)
    }),
    Procedure::system("sp_cdc_get_ddl_history", "@capture_instance sysname", |session, sink| {
        about_instance(session, DDL_HISTORY, sink)
    }),
];
