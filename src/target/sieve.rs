//! A quick way to clear most rows of a verification, whatever their key.
//!
//! Rows that are read from the source together were also stored together. So only a few keys of a batch are looked up,
//! and the blocks that they lead to are read whole. A source row whose very bytes are among those needs no staging and
//! no join. Where the rows lie is only a guess: any that is not found is staged, and judged in SQL.

use std::time::Duration;

use foldhash::{HashMap, HashMapExt};
use futures_util::TryStreamExt;

use super::arrays::{self, malformed};
use super::compare::Comparison;
use super::copy::{self, Copy};
use super::stage::Stage;
use super::{Target, digests};
use crate::convert::row::{Op, StagedRow, take_field};
use crate::error::Result;

const BATCH_BYTES: usize = 2 << 20;
/// One key is looked up for this many bytes of stored rows, which is four to a block. A longer row is simply staged:
/// its lookup costs little beside its size, and its block may hold far more than a batch.
const STEP_BYTES: usize = 2 << 10;
/// What PostgreSQL stores with each row.
const ROW_OVERHEAD: usize = 28;

/// Takes staged rows, and passes on to the comparison's stage those that it cannot clear.
pub struct Sieve<'a> {
    target: &'a Target,
    comparison: &'a Comparison,
    stall: Duration,
    batch: Vec<u8>,
    /// COPY rows that have yet to be sent: the keys of the cleared, and the whole of the others.
    cleared: Vec<u8>,
    left: Vec<u8>,
}

impl<'a> Sieve<'a> {
    pub fn new(target: &'a Target, comparison: &'a Comparison, stall: Duration) -> Self {
        Self { target, comparison, stall, batch: Vec::new(), cleared: Vec::new(), left: Vec::new() }
    }

    pub async fn send(&mut self, rows: Vec<u8>) -> Result<()> {
        self.batch.extend(rows);
        if self.batch.len() >= BATCH_BYTES {
            self.shake().await?;
            self.flush(BATCH_BYTES).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<()> {
        self.shake().await?;
        self.flush(0).await
    }

    async fn shake(&mut self) -> Result<()> {
        let (batch, stage) = (std::mem::take(&mut self.batch), &self.comparison.stage);
        let (mut sought, mut sample) = (HashMap::new(), Vec::new());
        let (mut rest, mut stored_bytes, flags) = (batch.as_slice(), 0, stage.large().count());
        while !rest.is_empty() {
            let start = rest;
            let row = StagedRow::take(&mut rest).ok_or_else(malformed)?;
            let (whole, values) = (&start[..start.len() - rest.len()], row.without_flags(flags));
            if row.op != Op::Put || values.len() > STEP_BYTES {
                self.left.extend_from_slice(whole);
                continue;
            }
            stored_bytes += ROW_OVERHEAD + values.len();
            if stored_bytes > sample.len() * STEP_BYTES {
                sample.push(row);
            }
            // A row that moved while it was being read can come twice.
            self.left.extend_from_slice(sought.insert(values, whole).unwrap_or_default());
        }
        if let Some(query) = neighbours_sql(self.target, stage, &sample).await? {
            let places = key_places(stage);
            let mut found = std::pin::pin!(copy::read(self.target, &query).await?);
            while let Some(values) = found.try_next().await? {
                if sought.remove(&values[..]).is_some() {
                    write_key(&values, &places, &mut self.cleared).ok_or_else(malformed)?;
                }
            }
        }
        sought.into_values().for_each(|whole| self.left.extend_from_slice(whole));
        Ok(())
    }

    /// Sends whichever has more bytes than `kept`.
    async fn flush(&mut self, kept: usize) -> Result<()> {
        let Comparison { stage, .. } = self.comparison;
        for (statement, rows) in
            [(self.comparison.copy_seen_sql(), &mut self.cleared), (stage.copy_sql(), &mut self.left)]
        {
            if rows.len() > kept {
                let mut copy = Copy::start(self.target, &statement, self.stall).await?;
                copy.send(std::mem::take(rows)).await?;
                copy.finish().await?;
            }
        }
        Ok(())
    }
}

/// A query for the rows in each block that holds two or more of the sample. A lone hit is likely to have been moved there.
async fn neighbours_sql(target: &Target, stage: &Stage, sample: &[StagedRow<'_>]) -> Result<Option<String>> {
    let (table, same_row) = (stage.plan.target.pg(), stage.same_row());
    let blocks = arrays::over_keys(stage, sample, |keys| {
        format!(
            "SELECT (t.ctid::text::point)[0]::bigint FROM {keys} AS s JOIN {table} AS t ON {same_row} \
             GROUP BY 1 HAVING count(*) > 1 ORDER BY 1"
        )
    });
    let blocks = blocks?.execute(target).await?;
    let blocks = blocks.iter().map(|row| row.try_get::<_, i64>(0).map(|block| block.to_string()));
    let blocks = blocks.collect::<Result<Vec<_>, _>>()?.join(",");
    // OFFSET keeps the subquery apart, and only then does PostgreSQL go straight to the block.
    Ok((!blocks.is_empty()).then(|| {
        format!(
            "SELECT found.* FROM unnest('{{{blocks}}}'::bigint[]) AS b (n), LATERAL (SELECT {} FROM {table} AS t \
             WHERE t.ctid >= ('(' || b.n || ',0)')::tid AND t.ctid < ('(' || b.n + 1 || ',0)')::tid OFFSET 0) AS found",
            digests::stored_values(&stage.plan)
        )
    }))
}

/// For each carried column up to the last of the key, whether it is in the key.
fn key_places(Stage { plan, .. }: &Stage) -> Vec<bool> {
    let mut places: Vec<bool> = plan.carried().map(|column| plan.is_in_key(column)).collect();
    places.truncate(places.iter().rposition(|is_in_key| *is_in_key).map_or(0, |last| last + 1));
    places
}

fn write_key(mut values: &[u8], places: &[bool], out: &mut Vec<u8>) -> Option<()> {
    out.extend(i16::try_from(places.iter().filter(|is_in_key| **is_in_key).count()).ok()?.to_be_bytes());
    for is_in_key in places {
        let field = take_field(&mut values)?;
        out.extend_from_slice(if *is_in_key { field } else { &[] });
    }
    Some(())
}
