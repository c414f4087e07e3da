//! The only place where source meets target.

pub mod backfill;
pub mod care;
mod clock;
pub mod context;
pub mod cutover;
pub mod daemon;
mod failpoint;
mod feed;
mod finish;
mod lifecycle;
pub mod one_off;
pub mod planning;
pub mod preflight;
pub mod prepare;
mod reread;
pub mod reset;
mod retry;
mod setup;
pub mod status;
mod stream;
pub mod verify;
