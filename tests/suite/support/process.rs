//! Running `mssql2pg`, or any other program, and reading its output.
//!
//! Every child joins the process group of one shell, which kills that group when its pipe from this process closes.
//! So a daemon cannot outlive the tests, even if they are killed.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, Mutex};

use serde_json::Value;
use tempfile::TempDir;

use super::{built, variable, wait_for};

static REAPER: LazyLock<Child> = LazyLock::new(|| {
    let mut reaper = Command::new("sh");
    reaper.args(["-c", "trap '' HUP; read -r _; kill -s KILL 0"]).process_group(0);
    reaper.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
});

/// Keeps the settings of whoever runs the tests away from a child.
pub(super) fn forget_settings(command: &mut Command) {
    for (name, _) in std::env::vars_os() {
        let prefixes = ["MSSQL2PG_", "PG", "FAILPOINTS", "RUST_LOG", "NOTIFY_SOCKET", "WATCHDOG_", "CREDENTIALS_"];
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
}

/// A command that has not started yet.
#[derive(Clone)]
#[must_use]
pub struct Invocation {
    program: PathBuf,
    pub(super) arguments: Vec<OsString>,
    variables: BTreeMap<String, OsString>,
    directory: Option<PathBuf>,
    input: String,
}

impl Invocation {
    /// `mssql2pg` with no setting at all. `line` is split at spaces; `arg` adds an argument that has some.
    pub fn new(line: &str) -> Self {
        let program = variable("MSSQL2PG_TEST_BINARY").map_or_else(|| built("mssql2pg"), PathBuf::from);
        Self::of(program).args(line.split_whitespace())
    }

    pub fn of(program: impl Into<PathBuf>) -> Self {
        let (arguments, variables, input) = Default::default();
        Self { program: program.into(), arguments, variables, directory: None, input }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(|argument| argument.as_ref().to_owned()));
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables.insert(name.into(), value.as_ref().into());
        self
    }

    /// Gives a setting such as `source` or `backfill.chunk_rows` by its variable, which outranks a config file.
    pub fn set(self, key: &str, value: impl Display) -> Self {
        self.env(&variable_of(key), value.to_string())
    }

    pub fn unset(mut self, key: &str) -> Self {
        self.variables.remove(&variable_of(key));
        self
    }

    /// As in `failpoint("round.after", "2*off->1*return(kill)")`.
    pub fn failpoint(mut self, name: &str, actions: &str) -> Self {
        let points = self.variables.entry("FAILPOINTS".into()).or_default();
        points.push(format!("{}{name}={actions}", if points.is_empty() { "" } else { ";" }));
        self
    }

    /// The working directory. Without one, it runs in an empty directory of its own.
    pub fn directory(mut self, directory: impl Into<PathBuf>) -> Self {
        self.directory = Some(directory.into());
        self
    }

    pub fn stdin(mut self, input: &str) -> Self {
        self.input = input.into();
        self
    }

    #[track_caller]
    pub fn run(self) -> Output {
        self.spawn().wait()
    }

    pub fn spawn(self) -> Process {
        let files = tempfile::tempdir().unwrap();
        let path = |name| files.path().join(name);
        fs::write(path("stdin"), &self.input).unwrap();
        fs::create_dir(path("work")).unwrap();
        let mut command = Command::new(&self.program);
        forget_settings(&mut command);
        command.args(&self.arguments).envs(&self.variables).process_group(REAPER.id() as i32);
        command.current_dir(self.directory.clone().unwrap_or_else(|| path("work")));
        command.stdin(File::open(path("stdin")).unwrap());
        command.stdout(File::create(path("stdout")).unwrap()).stderr(File::create(path("stderr")).unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot run {}: {error}", self.program.display()));
        Process { child: Mutex::new(child), files, invocation: self }
    }
}

fn variable_of(key: &str) -> String {
    format!("MSSQL2PG_{}", key.replace('.', "_").to_uppercase())
}

/// A running command. Dropping it is `kill -9`.
pub struct Process {
    child: Mutex<Child>,
    files: TempDir,
    pub(super) invocation: Invocation,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn is_running(&self) -> bool {
        self.exit_status().is_none()
    }

    fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    /// `TERM`, `INT`, `STOP`, `CONT` and so on.
    #[track_caller]
    pub fn signal(&self, name: &str) {
        assert!(self.is_running(), "cannot send {name}: the process has ended");
        let sent = Command::new("sh").arg("-c").arg(format!("kill -s {name} {}", self.id())).status().unwrap();
        assert!(sent.success());
    }

    /// `kill -9`, unless it has ended already.
    pub fn kill(&self) -> Output {
        self.child.lock().unwrap().kill().unwrap();
        self.wait()
    }

    #[track_caller]
    pub fn terminate(&self) -> Output {
        self.signal("TERM");
        self.wait()
    }

    #[track_caller]
    pub fn wait(&self) -> Output {
        let status = wait_for("the process to end", || self.exit_status().ok_or_else(String::new));
        Output { status, stdout: self.stdout(), stderr: self.log(), line: self.line() }
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        self.read("stderr")
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.files.path().join(name)).unwrap_or_default()).into_owned()
    }

    fn line(&self) -> String {
        let arguments = self.invocation.arguments.join(OsStr::new(" "));
        format!("{} {}", self.invocation.program.file_name().unwrap_or_default().display(), arguments.display())
    }

    /// Like [`wait_for`], but fails at once if the process has ended without that coming true.
    #[track_caller]
    pub fn wait_until<T>(&self, what: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
        let found = wait_for(what, || {
            let ended = self.exit_status();
            match (attempt(), ended) {
                (Err(seen), Some(status)) => Ok(Err(format!("it ended ({status}) before {what}\n{seen}"))),
                (result, _) => result.map(Ok),
            }
        });
        match found {
            Ok(found) => found,
            Err(message) => panic!("{message}"),
        }
    }

    /// Returns the first line of the log that has the text.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        self.wait_until(&format!("`{text}` in the log"), || {
            self.log().lines().find(|line| line.contains(text)).map(str::to_owned).ok_or_else(String::new)
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let child = self.child.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner());
        let _ = child.kill();
        let _ = child.wait();
        if std::thread::panicking() {
            println!("---- {}\n{}{}", self.line(), tail(&self.stdout()), tail(&self.log()));
        }
    }
}

fn tail(text: &str) -> String {
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(60)..].iter().map(|line| format!("{line:.1000}\n")).collect()
}

/// A command that has ended. Its checks return it, so they chain.
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    line: String,
}

impl Output {
    #[track_caller]
    pub fn success(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.status.code() == Some(code), "expected exit code {code} from {self}");
        self
    }

    /// By a signal, as a failpoint's `return(kill)` does.
    #[track_caller]
    pub fn killed(self) -> Self {
        assert!(self.status.signal().is_some(), "expected a signal to end {self}");
        self
    }

    /// On either stream.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "expected `{text}` from {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match self.json_if(|_| true) {
            Ok(json) => json,
            Err(seen) => panic!("expected JSON from {seen}"),
        }
    }

    pub(super) fn json_if(&self, holds: impl Fn(&Value) -> bool) -> Result<Value, String> {
        let json: Value = serde_json::from_str(&self.stdout).map_err(|_| self.to_string())?;
        if holds(&json) { Ok(json) } else { Err(format!("{:.4000}", json.to_string())) }
    }
}

impl Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` ({})\n{}{}", self.line, self.status, tail(&self.stdout), tail(&self.stderr))
    }
}
