//! The help, `init`, completions and usage errors.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::ONE_TABLE;
use crate::support::*;

/// The help of a command and of all below it. The settings that all commands share are shown once, at the top.
fn reference(path: &str) -> String {
    let help = Invocation::new(&format!("{path} --help")).env("COLUMNS", "120").run().success().stdout;
    let own = if path.is_empty() { &help } else { help.split("\nSettings:").next().unwrap() };
    let own: Vec<&str> = own.trim_end().lines().map(str::trim_end).collect();
    let heading = if path.is_empty() { String::new() } else { format!("\n##{path}\n") };
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line[2..].split(' ').next()).filter(|name| !["", "help"].contains(name));
    let below: String = names.map(|name| reference(&format!("{path} {name}"))).collect();
    format!("{heading}\n```text\n{}\n```\n{below}", own.join("\n"))
}

#[test]
fn the_command_reference_is_current() {
    let path = in_repository("docs/commands.md");
    let how = "MSSQL2PG_TEST_UPDATE=1 scripts/test command_reference";
    let page = format!(
        "# Commands\n\nThis is the output of `--help`. Every command also takes the settings in the first block, which\n\
         [config.md](config.md) describes. `{how}` writes this page.\n{}",
        reference("")
    );
    if variable("MSSQL2PG_TEST_UPDATE").is_some() {
        fs::write(&path, &page).unwrap();
    }
    assert!(fs::read_to_string(&path).unwrap() == page, "docs/commands.md is out of date: run {how}");
}

#[test]
fn the_file_that_init_writes_is_private_and_runs_a_migration_as_it_is() {
    let m = Migration::new(ONE_TABLE);
    let bare = |line| Invocation::new(line).directory(m.path(""));
    bare("init").args(["--source", &m.source.url(), "--target", &m.target.url()]).run().success();
    assert_eq!(fs::metadata(m.path("mssql2pg.toml")).unwrap().permissions().mode() & 0o777, 0o600);
    bare("init").run().exits(2).says("--force");
    bare("copy --config mssql2pg.toml").run().success();
    m.assert_equal();
}

#[test]
fn a_config_file_from_windows_names_tables_in_any_case_and_in_brackets() {
    let m = Migration::new("CREATE TABLE OrderLines (id int PRIMARY KEY); CREATE TABLE Other (id int PRIMARY KEY)");
    let save = |pattern| {
        let text = format!("\u{feff}[rules]\r\nnames = SNAKE\r\ninclude = ['{pattern}']\r\n");
        fs::write(m.path("config.toml"), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    };
    save("dbo.Ordres");
    m.run("copy --config config.toml").exits(2).says("dbo.Ordres");
    save("[DBO].[orderlines]");
    m.run("copy --config config.toml").success();
    assert_eq!(m.target.rows("SELECT tablename FROM pg_tables WHERE schemaname = 'public'"), ["order_lines"]);
}

#[test]
fn a_usage_error_exits_with_2_and_repeats_no_secret() {
    for line in [
        "mssql://sa:hunter2@db1/shop",
        "run mssql://sa:hunter2@db1/shop",
        "run --sorce=mssql://sa:hunter2@db1/shop",
        "run --target host=db2 password=hunter2",
        "run --config mssql://sa:hunter2@db1/shop",
        "plan --format Server=db1;Password=hunter2",
        "plan --source postgres://app:hunter2@db2/shop",
        "status --target mssql://sa:hunter2@db1/shop",
        "--set hunter2 status --set log_level=info",
        "status",
    ] {
        let output = Invocation::new(line).run().exits(2);
        assert!(output.stderr.starts_with("error: ") && !output.stderr.contains("hunter2"), "{output}");
    }
}

#[test]
fn bash_completes_a_command() {
    let script = Invocation::new("completions bash").run().success().stdout;
    let attempt = "COMP_WORDS=(mssql2pg cut); COMP_CWORD=1; _mssql2pg mssql2pg cut mssql2pg; echo ${COMPREPLY[*]}";
    assert_eq!(Invocation::of("bash").stdin(&(script + attempt)).run().success().stdout, "cutover\n");
    for shell in ["zsh", "fish", "powershell"] {
        Invocation::new("completions").arg(shell).run().success().says("cutover");
    }
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let line = format!("'{}' init - > /dev/full", env!("CARGO_BIN_EXE_mssql2pg"));
    Invocation::of("sh").args(["-c", &line]).run().exits(1).says("cannot write the output");
}
