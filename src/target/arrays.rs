//! Merges changes that are all in memory, without a stage.
//!
//! It does what [`super::merge`] does: every changed key is deleted, and then each key's last row is inserted. But the
//! last rows are picked here and travel as one array for each column, so PostgreSQL neither stores nor sorts them
//! first, and any number of tables take one round trip. If PostgreSQL refuses a row, all is undone, and the caller
//! stages the same rows, where the one to blame can be found.

use std::collections::HashMap;

use bytes::{BufMut, BytesMut};
use futures_util::FutureExt;
use futures_util::future::{Either, ready};
use tokio_postgres::types::{IsNull, Kind, ToSql, Type, to_sql_checked};

use super::stage::Stage;
use super::{Target, merge};
use crate::convert::row::{Op, StagedRow, take_field};
use crate::convert::value::wire_type;
use crate::error::{Error, Result};

/// One table's changes. It has a key, and no row is a reject or lacks a large value.
pub struct Changes<'a> {
    pub stage: Stage,
    /// Staged rows, in the order of the log.
    pub pieces: Vec<&'a [u8]>,
}

/// Runs in the caller's transaction. False, with nothing merged, if some row was refused.
pub async fn merge(target: &Target, tables: &[Changes<'_>]) -> Result<bool> {
    if tables.is_empty() {
        return Ok(true);
    }
    let silence = tables.iter().map(|table| table.stage.silence_sql()).max().unwrap_or_default();
    let begin = format!("{} {silence}", merge::BEGIN_ATTEMPT);
    let begun = send(target.batch_execute(&begin));
    let mut sent = Vec::new();
    for table in tables {
        sent.extend(statements(table)?.into_iter().map(|statement| send(statement.execute(target))));
    }
    let ended = send(target.batch_execute(merge::END_ATTEMPT));
    // After a failure the transaction refuses the rest, and their answers are dropped unread.
    let answers = async move {
        begun.await?;
        for answer in sent {
            answer.await?;
        }
        ended.await
    };
    Ok(merge::undo_if_blamed(target, answers.await).await?.is_none())
}

/// Sends a request now, and returns its answer to wait for. Requests run in the order of their first poll.
fn send<F: Future>(request: F) -> impl Future<Output = F::Output> {
    let mut request = Box::pin(request);
    match request.as_mut().now_or_never() {
        Some(answer) => Either::Left(ready(answer)),
        None => Either::Right(request),
    }
}

fn statements(Changes { stage, pieces }: &Changes) -> Result<Vec<Statement>> {
    let (mut puts, mut keys) = (Vec::new(), Vec::new());
    for column in stage.plan.carried() {
        let array = Array::new(format!("c{}", column.column_id), wire_type(column.source_type))?;
        keys.push(stage.plan.is_in_key(column).then(|| array.clone()));
        puts.push(array);
    }
    let mut exact_keys = Array::new("_key".into(), "text")?;
    let mut exact_puts = exact_keys.clone();
    for StagedRow { op, key, mut values } in last_rows(pieces)? {
        exact_keys.push(key);
        if op == Op::Put && stage.exact_key {
            exact_puts.push(key);
        }
        for (put, key) in puts.iter_mut().zip(&mut keys) {
            let value = take_field(&mut values).ok_or_else(malformed)?;
            if let Some(key) = key {
                key.push(value);
            }
            if op == Op::Put {
                put.push(value);
            }
        }
    }
    let keys = keys.into_iter().flatten().chain(stage.exact_key.then(|| exact_keys.clone())).collect();
    puts.extend(stage.exact_key.then_some(exact_puts));
    let statements = [
        Statement::over(keys, |rows| stage.delete_sql(rows)),
        Statement::over(vec![exact_keys], |rows| stage.forget_rejects_sql(rows)),
        Statement::over(puts, |rows| stage.insert_sql(&format!("{rows} AS s"))),
    ];
    Ok(statements.into_iter().flatten().collect())
}

/// Each key's last row, in the order in which the keys first came.
fn last_rows<'a>(pieces: &[&'a [u8]]) -> Result<Vec<StagedRow<'a>>> {
    let (mut rows, mut places) = (Vec::new(), HashMap::new());
    for mut rest in pieces.iter().copied() {
        while !rest.is_empty() {
            let row = StagedRow::take(&mut rest).filter(|row| row.op != Op::Reject).ok_or_else(malformed)?;
            let place = *places.entry(row.key).or_insert(rows.len());
            match rows.get_mut(place) {
                Some(earlier) => *earlier = row,
                None => rows.push(row),
            }
        }
    }
    Ok(rows)
}

fn malformed() -> Error {
    Error::fatal("a staged row has an unknown shape")
}

struct Statement {
    sql: String,
    arrays: Vec<Array>,
}

impl Statement {
    /// `sql` is given a query that yields the arrays side by side. `None` if they are empty.
    fn over(arrays: Vec<Array>, sql: impl FnOnce(&str) -> String) -> Option<Self> {
        arrays.first().filter(|array| array.length > 0)?;
        let column = |(array, number): (&Array, u32)| format!("unnest(${number}) AS {}", array.name);
        let columns: Vec<String> = arrays.iter().zip(1..).map(column).collect();
        Some(Self { sql: sql(&format!("(SELECT {})", columns.join(", "))), arrays })
    }

    async fn execute(self, target: &Target) -> Result<u64, tokio_postgres::Error> {
        let params: Vec<(&(dyn ToSql + Sync), Type)> =
            self.arrays.iter().map(|array| (array as _, array.of_type.clone())).collect();
        target.execute_typed(&self.sql, &params).await
    }
}

/// A column's values. In the binary form of an array, an element is written just as COPY writes a field.
#[derive(Debug, Clone)]
struct Array {
    name: String,
    of_type: Type,
    length: i32,
    fields: Vec<u8>,
}

impl Array {
    fn new(name: String, wire_type: &str) -> Result<Self> {
        let of_type = match wire_type {
            "boolean" => Type::BOOL_ARRAY,
            "smallint" => Type::INT2_ARRAY,
            "integer" => Type::INT4_ARRAY,
            "bigint" => Type::INT8_ARRAY,
            "numeric" => Type::NUMERIC_ARRAY,
            "real" => Type::FLOAT4_ARRAY,
            "double precision" => Type::FLOAT8_ARRAY,
            "bytea" => Type::BYTEA_ARRAY,
            "date" => Type::DATE_ARRAY,
            "time" => Type::TIME_ARRAY,
            "timestamp" => Type::TIMESTAMP_ARRAY,
            "timestamptz" => Type::TIMESTAMPTZ_ARRAY,
            "uuid" => Type::UUID_ARRAY,
            "text" => Type::TEXT_ARRAY,
            other => return Err(Error::fatal(format!("values of type {other} cannot be sent as an array"))),
        };
        Ok(Self { name, of_type, length: 0, fields: Vec::new() })
    }

    fn push(&mut self, field: &[u8]) {
        self.length += 1;
        self.fields.extend_from_slice(field);
    }
}

impl ToSql for Array {
    fn to_sql(&self, of_type: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        let Kind::Array(element) = of_type.kind() else { return Err("not an array type".into()) };
        let (dimensions, may_have_nulls, first_index) = (1, 1, 1);
        for word in [dimensions, may_have_nulls, element.oid().cast_signed(), self.length, first_index] {
            out.put_i32(word);
        }
        out.put_slice(&self.fields);
        Ok(IsNull::No)
    }

    fn accepts(of_type: &Type) -> bool {
        matches!(of_type.kind(), Kind::Array(_))
    }

    to_sql_checked!();
}
