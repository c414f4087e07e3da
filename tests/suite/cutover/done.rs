//! A cutover that goes through: what it proves, what it sets, and what holds afterwards.

use super::*;

#[test]
fn the_receipt_gives_the_proof_and_is_the_same_when_asked_for_again() {
    let m = Migration::new(SHOP);
    let daemon = m.stream();
    m.run("verify").success();
    m.source.run(&format!("{NEW_CUSTOMER}; DELETE orders WHERE id = 1"));
    let receipt = cutover(&m, "--json").run().success().json();
    assert_eq!(hooks_run(&m), "freeze switch");
    daemon.wait().success();

    let final_lsn = receipt["final_lsn"].as_str().unwrap();
    let commits =
        format!("SELECT COUNT(*) FROM cdc.lsn_time_mapping WHERE start_lsn = 0x{}", final_lsn.replace(':', ""));
    assert_eq!(m.source.number(&commits), 1, "{final_lsn} is not a commit of the source");
    assert_eq!(m.status()["checkpoint"], final_lsn);
    assert!(!receipt["fence"].is_null() && !receipt["verification"].is_null(), "{receipt:#}");
    assert_eq!(entry(&receipt["tables"], "source", "dbo.customers")["rows"], 3);
    assert_eq!(entry(&receipt["tables"], "target", "public.orders")["rows"], 2);
    assert_eq!(receipt["sequences"][0]["next_value"], 4);
    let seconds = |name| entry(&receipt["steps"], "name", name)["seconds"].as_f64().unwrap();
    assert!(seconds("freeze") + seconds("switch") <= receipt["pause_seconds"].as_f64().unwrap());

    assert_eq!(cutover(&m, "--json").run().success().json()["final_lsn"], final_lsn);
    assert_eq!(hooks_run(&m), "");
    m.run("cutover").success().says(final_lsn).says("public.orders");
    assert_done(&m);
}

#[test]
fn copy_ends_with_the_same_kind_of_summary() {
    let m = Migration::new(SHOP);
    let receipt = m.run("copy --json").success().json();
    assert_eq!(entry(&receipt["tables"], "source", "dbo.orders")["rows"], 3);
    assert_eq!(receipt["sequences"][0]["next_value"], 3);
    assert!(!receipt["steps"].as_array().unwrap().is_empty());
    assert_done(&m);
}

#[test]
fn the_switch_hook_finds_the_target_ready_for_the_application() {
    let m = Migration::new(SHOP);
    let _daemon = m.stream();
    let switch = "echo 'from the hook'; echo switch >> hooks; while [ -e hold ]; do sleep 0.05; done";
    for name in ["hooks", "hold"] {
        std::fs::write(m.path(name), "").unwrap();
    }
    m.source.run(NEW_CUSTOMER);
    let command = m.command("cutover --json").args(["--switch", switch]).spawn();
    command.wait_until("the switch hook", || if hooks_run(&m) == "switch" { Ok(()) } else { Err(String::new()) });
    m.assert_equal();
    assert_eq!(m.target.rows(FOREIGN_KEYS), ["buyer|f"], "validation takes time, so it belongs after the switch");
    assert!(m.target.try_run("INSERT INTO orders VALUES (9, 99)").unwrap_err().contains("23503"));
    assert_eq!(m.target.number("INSERT INTO customers (name) VALUES ('first') RETURNING id"), 4);
    release(&m);
    command.wait().success().json();
    assert_eq!(m.target.rows(FOREIGN_KEYS), ["buyer|t"]);
}

#[test]
fn a_switch_hook_that_fails_leaves_it_done_and_is_run_again() {
    let m = Migration::new(SHOP);
    let daemon = m.stream();
    m.command("cutover").args(["--switch", "exit 7", "--thaw", "touch thawed"]).run().exits(1).says("switch");
    assert!(!m.path("thawed").exists());
    daemon.wait().success();
    cutover(&m, "").run().success();
    assert_eq!(hooks_run(&m), "switch");
    assert_done(&m);
}

#[test]
fn sql_for_after_the_cutover_may_be_added_and_mended_after_the_daemon_started() {
    let m = Migration::new(SHOP);
    let _daemon = m.stream();
    let config = |view| format!("[postgres]\nafter_cutover = ['CREATE TABLE once ()', 'CREATE VIEW names AS {view}']");
    m.config(&config("SELECT nmae FROM customers")).run("cutover").exits(1).says("item 2");
    m.config(&config("SELECT name FROM customers")).run("cutover").success();
    m.run("cutover").success();
    assert_eq!(m.target.rows("SELECT name FROM names ORDER BY 1"), ["Ada", "Bo"]);
}

#[test]
fn to_go_back_verify_lists_what_the_application_wrote_to_postgresql() {
    let m = Migration::new(SHOP);
    m.finish(&m.stream());
    m.target.run("INSERT INTO orders VALUES (4, 1), (5, 1); DELETE FROM orders WHERE id = 1");
    m.target.run("UPDATE customers SET name = 'Ida' WHERE id = 1");
    let report = m.run("verify --json").exits(3).json();
    let found = |table, kind: &str| entry(&report["tables"], "source", table)[kind].as_i64().unwrap();
    assert_eq!(
        [found("dbo.orders", "extra"), found("dbo.orders", "missing"), found("dbo.customers", "different")],
        [2, 1, 1]
    );
}

#[test]
fn a_terminal_that_goes_away_does_not_leave_the_application_frozen() {
    let m = Migration::new(SHOP);
    let _daemon = m.stream();
    let command = held_in_freeze(&m, cutover(&m, "--timeout 2m"));
    command.signal("HUP");
    release(&m);
    command.wait().success();
    assert_eq!(hooks_run(&m), "freeze switch");
}

#[test]
fn a_transaction_that_is_open_at_the_freeze_is_waited_for() {
    let m = Migration::new(SHOP);
    let _daemon = m.stream();
    let command = held_in_freeze(&m, cutover(&m, "--timeout 2m"));
    let writer = m.source.session();
    writer.run(&format!("BEGIN TRANSACTION; {NEW_CUSTOMER}"));
    release(&m);
    command.wait_for_log("waiting for an open transaction");
    writer.run("INSERT orders VALUES (4, 3); COMMIT");
    command.wait().success();
    assert_done(&m);
}

#[test]
fn an_open_transaction_that_only_reads_or_writes_elsewhere_stops_nothing() {
    let m = Migration::new(SHOP);
    let daemon = m.stream();
    let (reader, elsewhere) = (m.source.session(), m.source.sibling());
    reader.run("BEGIN TRANSACTION; SELECT COUNT(*) FROM orders");
    elsewhere.run("CREATE TABLE t (id int)\nGO\nBEGIN TRANSACTION; INSERT t VALUES (1)");
    m.finish(&daemon);
}

#[test]
fn with_no_daemon_the_command_drains_the_backlog_itself() {
    let m = Migration::new(SHOP);
    m.stream().kill();
    m.source.run("INSERT orders SELECT value, 1 FROM GENERATE_SERIES(10, 500); DELETE orders WHERE id = 1");
    m.command("cutover --dry-run").run().success();
    cutover(&m, "").set("state_dir", m.path("another machine").display()).run().success();
    assert_done(&m);
    m.run("run").success();
}

#[test]
fn a_login_that_may_not_write_cuts_over_and_says_what_it_could_not_see() {
    let m =
        Migration::new(&format!("{SHOP} CREATE TABLE visits (page varchar(20)); INSERT visits VALUES ('a'), ('a');"));
    let daemon = m.stream_as(READ_ONLY);
    m.run("verify customers orders").success();
    m.run("cutover --dry-run --timeout 2m").success().says("VIEW SERVER STATE");
    let command = held_in_freeze(&m, cutover(&m, "--json --timeout 2m"));
    m.source.run(&format!("{NEW_CUSTOMER}; INSERT visits VALUES ('b')"));
    release(&m);
    let receipt = command.wait().success().json();
    assert!(receipt["warnings"].to_string().contains("transaction"), "{receipt:#}");
    daemon.wait().success();
    assert_done(&m);
    assert_eq!(m.source.value("SELECT token FROM dbo.mssql2pg_fence"), "");
}

#[test]
fn identities_and_sequences_continue_beyond_all_that_the_source_gave_out() {
    let m = Migration::new(
        "CREATE TABLE trimmed (id int IDENTITY PRIMARY KEY, v int);
         CREATE TABLE rolled_back (id bigint IDENTITY(100, 10) PRIMARY KEY, v int);
         CREATE TABLE falling (id int IDENTITY(-1, -1) PRIMARY KEY, v int);
         CREATE TABLE unused (id int IDENTITY(50, 1) PRIMARY KEY, v int);
         CREATE TABLE reseeded (id int IDENTITY PRIMARY KEY, v int);
         CREATE SEQUENCE tickets AS int START WITH 1000 INCREMENT BY 5;
         CREATE SEQUENCE untouched AS bigint START WITH 7;",
    );
    let _daemon = m.stream();
    m.source.run(
        "INSERT trimmed (v) VALUES (1), (2), (3); DELETE trimmed WHERE id > 1;
         INSERT rolled_back (v) VALUES (1); BEGIN TRANSACTION; INSERT rolled_back (v) VALUES (2); ROLLBACK;
         INSERT falling (v) VALUES (1), (2);
         INSERT reseeded (v) VALUES (1), (2), (3); DBCC CHECKIDENT ('reseeded', RESEED, 1);
         SELECT NEXT VALUE FOR tickets;",
    );
    let command = held_in_freeze(&m, cutover(&m, "--timeout 2m"));
    let last_ticket = m.source.number("SELECT NEXT VALUE FOR tickets");
    release(&m);
    command.wait().success();

    let next = |table| m.target.number(&format!("INSERT INTO {table} (v) VALUES (0) RETURNING id"));
    assert_eq!(["trimmed", "rolled_back", "falling", "unused", "reseeded"].map(next), [4, 120, -3, 50, 4]);
    assert_eq!(m.target.number("SELECT nextval('tickets')"), last_ticket + 5);
    assert!(m.target.number("SELECT nextval('untouched')") >= 7);
}

#[test]
fn status_names_the_tables_that_were_written_after_the_cutover() {
    let m = Migration::new(&format!("{SHOP} CREATE TABLE notes (body nvarchar(max));"));
    let daemon = m.stream();
    m.source.run(NEW_CUSTOMER);
    m.finish(&daemon);
    assert_eq!(m.status()["writes_after_cutover"], serde_json::json!([]));

    m.source.run(
        "UPDATE orders SET customer_id = 1 WHERE id = 2; DELETE orders WHERE id = 3; INSERT notes VALUES (N'cron')",
    );
    let late = wait_for("the late writes", || {
        let late = m.status()["writes_after_cutover"].clone();
        if late.as_array().is_some_and(|tables| tables.len() == 2) { Ok(late) } else { Err(late.to_string()) }
    });
    assert_eq!(entry(&late, "source", "dbo.orders")["changes"], 2);
    assert_eq!(entry(&late, "source", "dbo.notes")["changes"], 1);
    assert!(m.run("status").says("dbo.orders").stdout.contains("after the cutover"));

    m.run("prepare --undo --apply").success();
    assert_eq!(m.status()["phase"], "done");
    assert_eq!(m.command("status --json").unset("source").run().success().json()["phase"], "done");
}

/// Guarantee 5.
#[test]
fn after_the_cutover_no_command_writes_a_replicated_row() {
    let m = Migration::new(SHOP);
    m.finish(&m.stream());
    m.target.run("UPDATE customers SET name = 'changed in PostgreSQL'; DELETE FROM orders WHERE id = 3");
    m.source.run(&format!("{NEW_CUSTOMER}; UPDATE customers SET name = N'late'; DELETE orders WHERE id = 1"));
    let rows = || m.target.rows("SELECT c::text FROM customers c UNION ALL SELECT o::text FROM orders o ORDER BY 1");
    let before = rows();

    m.run("run").success();
    std::fs::remove_dir_all(m.path("state")).unwrap();
    let commands = ["run", "run --replan --replace-rows", "resync --all", "resume --trust-source", "rejects retry"];
    for line in commands.into_iter().chain(["verify --repair", "copy --replace-rows", "worker", "cutover", "run"]) {
        let output = m.run(line);
        assert_ne!(output.status.code(), Some(2), "{output}");
        assert_eq!(rows(), before, "after {output}");
    }
    assert_eq!(m.status()["phase"], "done");
}

#[test]
fn a_standby_and_a_daemon_that_slept_through_the_cutover_write_nothing() {
    let m = Migration::new(SHOP);
    let leader = m.set("stream.lease", "1s").stream();
    let standby = m.command("run").set("state_dir", m.path("standby").display()).spawn();
    standby.wait_for_log("listening");
    leader.signal("STOP");
    m.source.run(NEW_CUSTOMER);
    // The sleeper holds the lead until its lease ends, and a cutover may be refused until then.
    eventually("the cutover", || m.run("cutover").status.success());
    standby.wait().success();
    assert_done(&m);

    m.source.run("UPDATE customers SET name = N'late'");
    leader.signal("CONT");
    leader.wait().success();
    assert_eq!(m.target.number("SELECT count(*) FROM customers WHERE name = 'late'"), 0);
}
