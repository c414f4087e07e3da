//! All that speaks to PostgreSQL.

mod arrays;
pub mod audit;
pub mod catalog;
pub mod compare;
mod connect;
pub mod copy;
pub mod ddl;
pub mod digests;
mod error;
pub mod facts;
pub mod handover;
pub mod in_memory;
pub mod lease;
pub mod ledger;
pub mod merge;
pub mod multiset;
pub mod overview;
pub mod rejects;
pub mod reshape;
pub mod sieve;
pub mod stage;
pub mod state;
pub mod tables;
mod tune;

pub use connect::connect;
pub use tune::tune;

/// One connection. It closes, and so rolls back, when it is dropped.
pub type Target = tokio_postgres::Client;
