//! A `mssql-sim` process. It exits when its standard input closes, so it cannot outlive the tests.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

pub struct Simulator {
    child: Child,
    pub address: SocketAddr,
}

impl Simulator {
    pub const PASSWORD: &str = "Sim-pass1";

    pub fn binary() -> PathBuf {
        super::built("mssql-sim")
    }

    /// Starts one on a free port, with these arguments after the usual ones.
    pub fn start(arguments: &[&str]) -> Self {
        let mut command = Command::new(Self::binary());
        command.args(["--listen", "127.0.0.1:0", "--exit-with-stdin", "--record"]).arg(record_file());
        for (flag, default) in [("--password", Self::PASSWORD), ("--capture-interval", "20ms")] {
            if !arguments.contains(&flag) {
                command.args([flag, default]);
            }
        }
        let mut child = command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
        let address = lines.find_map(|line| line.strip_prefix("listening on ")?.trim().parse().ok());
        std::thread::spawn(move || lines.for_each(|line| println!("mssql-sim: {line}")));
        Self { child, address: address.expect("the simulator ended without listening") }
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        // `wait` closes its input first.
        let _ = self.child.wait();
    }
}

/// The file that receives every statement, which `scripts/test` hands to Microsoft's parser. It is named after the
/// test, so that a statement which does not parse leads back to it.
fn record_file() -> PathBuf {
    thread_local!(static STARTED: AtomicU32 = const { AtomicU32::new(0) });
    let directory = Simulator::binary().with_file_name("statements");
    std::fs::create_dir_all(&directory).unwrap();
    let test =
        std::thread::current().name().map_or_else(|| super::unique_name("thread"), |name| name.replace("::", "."));
    let number = STARTED.with(|started| started.fetch_add(1, Ordering::Relaxed));
    let path = directory.join(format!("{test:.200}.{number}.jsonl"));
    std::fs::write(&path, "").unwrap();
    path
}
