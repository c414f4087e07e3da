//! Connecting, watching and deploying.

mod certificates;
mod command_line;
mod deployment;
mod monitoring;
mod postgres_logins;
mod progress;
mod simulated_logins;
mod simulated_secrets;

const ONE_TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT t VALUES (1, 1), (2, 2)";
