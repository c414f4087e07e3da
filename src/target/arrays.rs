//! Merges changes that are all in memory, without a stage.
//!
//! It does what [`super::merge`] does: every changed key is deleted, and then each key's last row is inserted. But the
//! last rows are picked here and travel as one array for each column, so PostgreSQL neither stores nor sorts them
//! first, and any number of tables take one round trip. If PostgreSQL refuses a row, all is undone, and the caller
//! stages the same rows, where the one to blame can be found.

use std::collections::HashMap;

use bytes::{BufMut, BytesMut};
use futures_util::future::{Either, ready};
use futures_util::{FutureExt, TryStreamExt};
use tokio_postgres::types::{IsNull, Kind, ToSql, Type, to_sql_checked};

use super::stage::Stage;
use super::{Target, merge};
use crate::convert::row::{Op, StagedRow, take_field};
use crate::convert::value::wire_type;
use crate::error::{Error, Result};
use crate::model::ColumnPlan;

/// In one statement. PostgreSQL works on the first while the next is being made.
const MOST_ROWS: usize = 4000;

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
    for Changes { stage, pieces } in tables {
        let mut rows = last_rows(pieces)?;
        for rows in rows.chunks(MOST_ROWS) {
            sent.extend(deletes(stage, rows)?.map(|statement| send(statement.execute(target))));
        }
        rows.retain(|row| row.op == Op::Put);
        for rows in rows.chunks(MOST_ROWS) {
            sent.push(send(insert(stage, rows)?.execute(target)));
        }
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

/// Deletes the rows' keys from the table and from the rejects.
fn deletes(stage: &Stage, rows: &[StagedRow]) -> Result<[Statement; 2]> {
    let keys = arrays(stage, rows, |column| stage.plan.is_in_key(column))?;
    Ok([
        Statement::over(keys, |keys| stage.delete_sql(keys)),
        Statement::over(vec![exact_keys(rows)], |keys| stage.forget_rejects_sql(keys)),
    ])
}

fn insert(stage: &Stage, rows: &[StagedRow]) -> Result<Statement> {
    Ok(Statement::over(arrays(stage, rows, |_| true)?, |rows| stage.insert_sql(&format!("{rows} AS s"))))
}

/// The wanted columns of the rows, named as in a stage, and their exact keys if the table keeps them.
fn arrays(stage: &Stage, rows: &[StagedRow], is_wanted: impl Fn(&ColumnPlan) -> bool) -> Result<Vec<Array>> {
    let mut arrays = Vec::from_iter(stage.exact_key.then(|| exact_keys(rows)));
    let (mut unread, mut fields): (Vec<&[u8]>, _) = (rows.iter().map(|row| row.values).collect(), Vec::new());
    for column in stage.plan.carried() {
        fields.clear();
        for values in &mut unread {
            fields.push(take_field(values).ok_or_else(malformed)?);
        }
        if is_wanted(column) {
            let of_type = array_type(wire_type(column.source_type))?;
            arrays.push(Array::new(format!("c{}", column.column_id), of_type, &fields));
        }
    }
    Ok(arrays)
}

fn exact_keys(rows: &[StagedRow]) -> Array {
    Array::new("_key".into(), Type::TEXT_ARRAY, &rows.iter().map(|row| row.key).collect::<Vec<_>>())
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
    /// `sql` is given a query that yields the arrays side by side.
    fn over(arrays: Vec<Array>, sql: impl FnOnce(&str) -> String) -> Self {
        let column = |(array, number): (&Array, u32)| format!("unnest(${number}) AS {}", array.name);
        let columns: Vec<String> = arrays.iter().zip(1..).map(column).collect();
        Self { sql: sql(&format!("(SELECT {})", columns.join(", "))), arrays }
    }

    /// The driver takes the arrays, and so frees them once they are in its message.
    async fn execute(self, target: &Target) -> Result<(), tokio_postgres::Error> {
        let params = self.arrays.into_iter().map(|array| (array.of_type.clone(), array)).map(|(of, array)| (array, of));
        target.query_typed_raw(&self.sql, params).await?.try_for_each(|_| ready(Ok(()))).await
    }
}

/// A column's values. In the binary form of an array, an element is written just as COPY writes a field.
#[derive(Debug)]
struct Array {
    name: String,
    of_type: Type,
    length: usize,
    fields: Vec<u8>,
}

impl Array {
    fn new(name: String, of_type: Type, fields: &[&[u8]]) -> Self {
        Self { name, of_type, length: fields.len(), fields: fields.concat() }
    }
}

fn array_type(wire_type: &str) -> Result<Type> {
    Ok(match wire_type {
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
    })
}

impl ToSql for Array {
    fn to_sql(&self, of_type: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        let Kind::Array(element) = of_type.kind() else { return Err("not an array type".into()) };
        let (dimensions, may_have_nulls, first_index) = (1, 1, 1);
        for word in [dimensions, may_have_nulls, element.oid().cast_signed(), self.length.try_into()?, first_index] {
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
