//! Rows, their versions, and the locks and transactions that guard them.

mod access;
mod key;
mod locks;
mod store;
mod transaction;

pub use key::{Key, KeyPart, Layout, Range};
pub use locks::{Locks, Mode};
pub use store::{Entry, Progress, Row, Sight, Stamp, Store};
pub use transaction::{Clock, Enlistment, Snapshot, Transaction};
