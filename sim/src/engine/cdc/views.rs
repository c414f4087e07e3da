//! The management views of capture.

use super::Scan;
use crate::engine::catalog::{Context, Rows, View};
use crate::engine::{Database, Typed, cells};
use crate::types::{SqlType, Value};

const JOB_COLUMNS: &str = "database_id int, job_type nvarchar(20), job_id uniqueidentifier, maxtrans int, maxscans int, \
    continuous bit, pollinginterval bigint, retention bigint, threshold bigint";

pub fn views() -> Vec<View> {
    let sessions = "session_id int, start_time datetime, end_time datetime, duration int, scan_phase nvarchar(200), \
        error_count int, start_lsn nvarchar(23), current_lsn nvarchar(23), end_lsn nvarchar(23), tran_count bigint, \
        last_commit_lsn nvarchar(23), last_commit_time datetime, log_record_count bigint, schema_change_count int = 0, \
        command_count bigint, first_begin_cdc_lsn nvarchar(23), last_commit_cdc_lsn nvarchar(23), \
        last_commit_cdc_time datetime, latency int, empty_scan_count int, failed_sessions_count int";
    let errors = "session_id int, phase_number int = 7, entry_time datetime, error_number int, error_severity int, \
        error_state int, error_message nvarchar(1024), start_lsn nvarchar(23) = NULL, begin_lsn nvarchar(23) = NULL, \
        sequence_value nvarchar(23) = NULL";
    let log = "database_id int, recovery_model nvarchar(60), log_end_lsn nvarchar(24), log_truncation_holdup_reason nvarchar(60)";
    vec![
        View::whole("sys.dm_cdc_log_scan_sessions", sessions, scan_sessions).needing("VIEW DATABASE PERFORMANCE STATE"),
        View::whole("sys.dm_cdc_errors", errors, |context| {
            let history = context.db.cdc.history.lock();
            history
                .errors
                .iter()
                .map(|(id, time, error)| cells![*id, *time, error.number, error.class, error.state, &error.message])
                .collect()
        })
        .needing("VIEW DATABASE PERFORMANCE STATE"),
        View::whole("sys.dm_db_log_stats", log, |Context { db, .. }| {
            let model = if db.options.read().simple_recovery { "SIMPLE" } else { "FULL" };
            vec![cells![
                db.id,
                model,
                db.cdc.log.end().text(),
                if db.cdc.log.unread(1).is_empty() { "NOTHING" } else { "REPLICATION" }
            ]]
        })
        .needing("VIEW SERVER PERFORMANCE STATE"),
        View::whole("dbo.cdc_jobs", JOB_COLUMNS, |context| {
            context.session.engine.all_databases().iter().flat_map(|db| jobs(db)).collect()
        })
        .needing("SELECT")
        .only_where(|db| db.name == "msdb"),
        View::whole("cdc.cdc_jobs", JOB_COLUMNS, |context| jobs(context.db))
            .only_where(|db| db.behaviour.read().is_azure_database() && db.catalog().cdc_enabled),
    ]
}

fn jobs(db: &Database) -> Rows {
    let (jobs, interval) = (db.cdc.jobs.lock().clone(), db.behaviour.read().capture_interval.as_secs());
    let id = |job: u128| Typed {
        ty: SqlType::UniqueIdentifier,
        value: Value::binary(&((db.id as u128) << 8 | job).to_le_bytes()),
    };
    let capture = jobs.capture.map(|job| {
        cells![
            db.id,
            "capture",
            id(1),
            job.transactions,
            job.scans,
            true,
            job.interval.map_or(interval as i64, i64::from),
            0,
            0
        ]
    });
    let cleanup = jobs
        .cleanup
        .map(|(retention, threshold)| cells![db.id, "cleanup", id(2), 0, 0, false, 0, retention, threshold]);
    capture.into_iter().chain(cleanup).collect()
}

fn scan_sessions(context: &Context) -> Rows {
    let scans = context.db.cdc.history.lock().scans.clone();
    let total = scans.iter().cloned().reduce(|total, scan| Scan {
        id: 0,
        end: scan.end,
        errors: total.errors + scan.errors,
        transactions: total.transactions + scan.transactions,
        commands: total.commands + scan.commands,
        empty_scans: total.empty_scans.saturating_add(scan.empty_scans),
        last: scan.last.or(total.last),
        ..total
    });
    let row = |scan: Scan| {
        let (lsn, time) = (scan.last.map(|last| last.0).unwrap_or_default().text(), scan.last.map(|last| last.1));
        let since = |time: Option<_>| {
            scan.end
                .zip(time)
                .map_or(0, |(end, time): (chrono::NaiveDateTime, chrono::NaiveDateTime)| (end - time).num_seconds())
        };
        let (phase, first) = (if scan.id == 0 { "Aggregate" } else { "Done" }, scan.first.text());
        cells![
            scan.id,
            scan.start,
            scan.end,
            since(Some(scan.start)),
            phase,
            scan.errors,
            &first,
            super::Lsn::default().text(),
            &lsn,
            scan.transactions,
            &lsn,
            time,
            scan.commands,
            scan.commands,
            &first,
            &lsn,
            time,
            since(time),
            scan.empty_scans,
            scan.errors,
        ]
    };
    total.map(|total| Scan { id: 0, ..total }).into_iter().chain(scans).map(row).collect()
}
