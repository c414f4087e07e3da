//! Where a migration stands. These names are the JSON of `status`.

use serde::{Deserialize, Serialize};

use super::{Lsn, Problem};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// Some table is not live.
    Backfill,
    /// Every table is live and indexed.
    Streaming,
    Paused,
    /// A `cutover` command is running. It is a lock, not a stored state, so it cannot outlive that command.
    CuttingOver,
    Done,
}

impl Phase {
    pub const ALL: [Self; 5] = [Self::Backfill, Self::Streaming, Self::Paused, Self::CuttingOver, Self::Done];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Backfill => "backfill",
            Self::Streaming => "streaming",
            Self::Paused => "paused",
            Self::CuttingOver => "cutting_over",
            Self::Done => "done",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TableState {
    /// Waits for its capture instance to start. Set when a table is added, and by every resync.
    Pending,
    /// Its chunks are being copied and its changes held. Set by the stream.
    Copying,
    /// Held changes are being merged and indexes built. Set by the builder after the last chunk.
    Indexing,
    /// Changes go straight to the table. Set by the stream, with the last held changes.
    Live,
    /// Changes were cleaned up unread, and it waits for `resync`. Set by the stream.
    Gap,
    /// It cannot be followed until a person acts; its `problem` says how. Set by the stream.
    Flagged,
}

impl TableState {
    pub const ALL: [Self; 6] = [Self::Pending, Self::Copying, Self::Indexing, Self::Live, Self::Gap, Self::Flagged];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Copying => "copying",
            Self::Indexing => "indexing",
            Self::Live => "live",
            Self::Gap => "gap",
            Self::Flagged => "flagged",
        }
    }

    /// Whether its last chunk is in, so that its count of rows is no longer an estimate.
    pub fn is_copied(self) -> bool {
        matches!(self, Self::Indexing | Self::Live)
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Status {
    pub phase: Phase,
    pub checkpoint: Option<Lsn>,
    /// The age of the newest heartbeat that has been applied.
    pub lag_seconds: f64,
    /// Open rejects.
    pub rejects: i64,
    /// Characters stripped or replaced.
    pub repaired_characters: i64,
    pub daemon_running: bool,
    /// What the daemon is retrying, if anything.
    pub last_error: Option<String>,
    pub tables: Vec<TableStatus>,
    pub cutover_blockers: Vec<Problem>,
    /// Changes that reached the old database after the cutover. `None` before it, or when the source is not known.
    pub writes_after_cutover: Option<Vec<LateWrites>>,
}

impl Status {
    pub fn tables_in(&self, state: TableState) -> usize {
        self.tables.iter().filter(|table| table.state == state).count()
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct TableStatus {
    pub source: String,
    pub target: String,
    pub state: TableState,
    pub rows_copied: i64,
    pub rows_estimated: i64,
    pub rejects: i64,
    pub problem: Option<Problem>,
}

#[derive(Debug, Clone, Serialize)]
pub struct LateWrites {
    pub source: String,
    pub changes: i64,
    /// On the source's clock.
    pub last_at: String,
}
