//! Results go to stdout, and the reason for a failure to stderr.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::OnceLock;

use crate::config::LogFormat;
use crate::error::{Error, Result};
use crate::telemetry::logs::above_display;

static LOST_OUTPUT: OnceLock<io::Error> = OnceLock::new();

/// Prints a line for a person to read.
pub fn print(result: impl Display) {
    print_exact(tamed(&result.to_string()));
}

/// Names and definitions come from the servers, and must not be able to drive the terminal.
fn tamed(text: &str) -> String {
    text.replace("\r\n", "\n").replace(|c: char| c.is_control() && !['\n', '\t'].contains(&c), "\u{FFFD}")
}

/// Prints a line for a program to read.
///
/// A reader that has left, as `head` does, is no failure. A full disk is, once the command has ended.
pub(super) fn print_exact(result: impl Display) {
    let line = format!("{result}\n");
    if let Err(error) = above_display(|| io::stdout().write_all(line.as_bytes())) {
        LOST_OUTPUT.get_or_init(|| error);
    }
}

/// Whether there is no point in printing more.
pub(super) fn is_closed() -> bool {
    LOST_OUTPUT.get().is_some()
}

pub(super) fn delivered() -> Result<()> {
    let lost = LOST_OUTPUT.get().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
    lost.map_or(Ok(()), |error| Err(Error::fatal(format!("cannot write the output: {error}"))))
}

pub(super) fn fail(error: &Error, format: LogFormat) -> ExitCode {
    let policy = error.kind.policy();
    match format {
        LogFormat::Json => tracing::error!(kind = policy.label, help = error.help(), "{error}"),
        LogFormat::Text => {
            let help = error.help().map(|help| format!("help: {help}\n")).unwrap_or_default();
            let text = tamed(&format!("error: {error}\n{help}"));
            let _ = above_display(|| io::stderr().write_all(text.as_bytes()));
        }
    }
    policy.exit_code.into()
}

pub(super) fn print_json(result: &impl serde::Serialize) -> Result<()> {
    print_exact(serde_json::to_string_pretty(result)?);
    Ok(())
}

/// An indented table. A column of numbers is aligned to the right, and control characters cannot reach the terminal.
pub(super) fn columns<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = rows.map(|row| row.map(|cell| cell.replace(char::is_control, " "))).collect();
    let is_numeric: [bool; N] = std::array::from_fn(|n| rows.iter().all(|row| row[n].parse::<f64>().is_ok()));
    let rows: Vec<[String; N]> = std::iter::once(headings.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|n| rows.iter().map(|row| row[n].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cell = |n: usize| match (&row[n], widths[n].min(60)) {
            (text, width) if is_numeric[n] => format!("  {text:>width$}"),
            (text, width) => format!("  {text:<width$}"),
        };
        (0..N).map(cell).collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
