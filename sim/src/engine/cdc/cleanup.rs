//! Cleanup. It raises the low watermarks and commits that, and only then deletes the rows below them.

use super::Lsn;
use crate::api::Sink;
use crate::engine::catalog::Procedure;
use crate::engine::{Session, cells};
use crate::error::{Result, SqlError};
use crate::syntax::bracket;

const BATCH: i64 = 5000;

impl Session {
    /// Keeps what was committed up to `retention` minutes before the newest mapping row.
    pub fn clean_up(&mut self, retention: i64) -> Result<()> {
        let sql = "DECLARE @newest datetime = (SELECT TOP (1) tran_end_time FROM cdc.lsn_time_mapping ORDER BY start_lsn DESC)
                   SELECT CASE WHEN @1 = 0 THEN MAX(start_lsn) ELSE MIN(start_lsn) END FROM cdc.lsn_time_mapping
                   WHERE tran_end_time >= DATEADD(minute, -CONVERT(int, @1), @newest)";
        let mark = self.internal_value(sql, cells![retention])?;
        self.internal("UPDATE cdc.change_tables SET start_lsn = @1 WHERE start_lsn < @1", vec![mark])?;
        self.delete_below_watermarks(None, BATCH)
    }

    fn delete_below_watermarks(&mut self, instance: Option<String>, batch: i64) -> Result<()> {
        let sql =
            "SELECT OBJECT_NAME(object_id), start_lsn FROM cdc.change_tables WHERE @1 IS NULL OR capture_instance = @1";
        for row in self.internal(sql, cells![instance])? {
            let table = bracket(&row[0].text().unwrap_or_default());
            let sql = format!(
                "WHILE 1 = 1 BEGIN DELETE TOP (@2) FROM cdc.{table} WHERE [__$start_lsn] < @1 IF @@ROWCOUNT < @2 BREAK END"
            );
            self.internal(&sql, cells![row[1].clone(), batch.max(1)])?;
        }
        let sql = "DECLARE @lowest binary(10) = (SELECT MIN(start_lsn) FROM cdc.change_tables)
                   DELETE cdc.lsn_time_mapping WHERE start_lsn < @lowest";
        self.internal(sql, vec![]).map(drop)
    }
}

fn cleanup_change_table(session: &mut Session, _: &mut dyn Sink) -> Result<()> {
    session.require_cdc_owner()?;
    let (name, mark) = (session.text("@capture_instance")?, session.variable("@low_water_mark")?.clone());
    let sql = "SELECT start_lsn, (SELECT 1 FROM cdc.lsn_time_mapping WHERE start_lsn = @2) FROM cdc.change_tables WHERE capture_instance = @1";
    let found = session.internal(sql, cells![name.clone(), mark.clone()])?.pop();
    let found = found.ok_or_else(|| super::instance::no_instance(name.as_deref().unwrap_or_default()))?;
    if let Some(lsn) = Lsn::of(&mark.value) {
        if found[1].value.is_null() {
            return Err(SqlError::new(
                22964,
                "LSN, specified as the new low end point for Change Data Capture cleanup, must represent the start_lsn value of a current entry in the cdc.lsn_time_mapping table.",
            ));
        }
        if Some(lsn) < Lsn::of(&found[0].value) {
            return Err(SqlError::new(
                22957,
                "LSN, specified as the new low endpoint for the change table, is not within the Change Data Capture timeline.",
            ));
        }
        session.internal(
            "UPDATE cdc.change_tables SET start_lsn = @2 WHERE capture_instance = @1",
            cells![name.clone(), mark],
        )?;
    }
    session.delete_below_watermarks(name, session.variable("@threshold")?.int().unwrap_or(BATCH))?;
    session.assign("@fCleanupFailed", &false.into())
}

pub(super) const PROCEDURES: &[Procedure] = &[Procedure::system(
    "sp_cdc_cleanup_change_table",
    "@capture_instance sysname, @low_water_mark binary(10), @threshold bigint = 5000, @fCleanupFailed bit = 0 OUTPUT",
    cleanup_change_table,
)];
