//! One database: its catalog, its options, its log and its own clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use chrono::{NaiveDateTime, TimeDelta, Utc};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::cdc::Capture;
use super::faults::{Behaviour, Fault, Quirks};
use super::{Catalog, TableRef, Typed};
use crate::types::{Collation, SqlType, Value};

pub const SYSTEM_DATABASES: [&str; 4] = ["master", "tempdb", "model", "msdb"];

#[derive(Clone, Default)]
pub struct DatabaseOptions {
    pub read_only: bool,
    pub offline: bool,
    /// The session that alone may enter.
    pub single_user: Option<u16>,
    pub allow_snapshot: bool,
    pub read_committed_snapshot: bool,
    pub simple_recovery: bool,
    pub compatibility_level: u8,
}

#[derive(Clone)]
pub struct Lineage {
    pub database: Typed,
    pub family: Typed,
    pub recovery_fork: Typed,
}

pub struct Database {
    pub id: i32,
    pub name: String,
    pub created: NaiveDateTime,
    pub lineage: Lineage,
    pub catalog: RwLock<Catalog>,
    pub options: RwLock<DatabaseOptions>,
    pub cdc: Capture,
    pub behaviour: RwLock<Behaviour>,
    /// With how often each has fired.
    pub faults: Mutex<Vec<(Arc<Fault>, i32)>>,
    pub requests: AtomicU64,
    /// `@@DBTS`.
    pub row_version: AtomicU64,
    /// Counts the objects and partitions made so far.
    pub serial: AtomicI64,
}

pub fn new_guid() -> Typed {
    Typed { ty: SqlType::UniqueIdentifier, value: Value::binary(&rand::random::<[u8; 16]>()) }
}

impl Database {
    pub fn new(id: i32, name: &str, collation: Collation, capture_interval: Duration) -> Self {
        let fork = new_guid();
        Self {
            id,
            name: name.into(),
            created: Utc::now().naive_utc(),
            lineage: Lineage { database: new_guid(), family: fork.clone(), recovery_fork: fork },
            catalog: Catalog::new(collation).into(),
            options: DatabaseOptions { compatibility_level: 160, ..DatabaseOptions::default() }.into(),
            cdc: Capture::default(),
            behaviour: Behaviour::new(capture_interval).into(),
            faults: Mutex::default(),
            requests: 0.into(),
            row_version: 2000.into(),
            serial: 0.into(),
        }
    }

    pub fn is_system(&self) -> bool {
        self.id as usize <= SYSTEM_DATABASES.len()
    }

    pub fn is_temporary(&self) -> bool {
        self.id == 2
    }

    pub fn collation(&self) -> Collation {
        self.catalog().collation
    }

    /// May be taken again by a thread that holds it, but must not be held while the catalog is changed.
    pub fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.catalog.read_recursive()
    }

    pub fn quirks(&self) -> Quirks {
        self.behaviour.read().quirks
    }

    pub fn utc_time(&self) -> NaiveDateTime {
        Utc::now().naive_utc() + self.behaviour.read().clock_shift
    }

    pub fn local_time(&self) -> NaiveDateTime {
        let offset = self.behaviour.read().utc_offset_minutes;
        self.utc_time() + TimeDelta::minutes(offset.into())
    }

    pub fn table(self: &Arc<Self>, id: i32) -> Option<TableRef> {
        TableRef::new(self, self.catalog().get(id)?)
    }

    /// The server's ids stride and wrap like this, so a newer object need not have a higher one.
    pub fn new_object_id(&self) -> i32 {
        ((901_578_250 + self.serial.fetch_add(1, Ordering::Relaxed) * 16_000_057) % i64::from(i32::MAX)) as i32
    }

    pub fn new_partition_id(&self) -> i64 {
        72_057_594_043_170_816 + self.serial.fetch_add(1, Ordering::Relaxed) * 65_536
    }
}
