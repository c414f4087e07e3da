//! What systemd and Kubernetes are told, and what they rely on the daemon to do.

use std::fs;
use std::os::unix::net::UnixDatagram;

use super::ONE_TABLE;
use crate::support::*;

fn unit() -> String {
    fs::read_to_string(in_repository("deploy/systemd/mssql2pg.service")).unwrap()
}

#[test]
fn systemd_analyze_finds_no_fault_in_the_unit() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("mssql2pg.service");
    fs::write(&path, unit().replace("/usr/local/bin/mssql2pg", env!("CARGO_BIN_EXE_mssql2pg"))).unwrap();
    let output = Invocation::of("systemd-analyze").arg("verify").arg(&path).run().success();
    assert!(!output.stderr.contains("mssql2pg"), "{output}");
}

#[test]
fn under_the_units_settings_the_daemon_reports_ready_and_feeds_the_watchdog_through_an_outage() {
    let m = Migration::new(ONE_TABLE);
    let proxy = m.proxy_target();
    m.prepare();
    let (source, target) = (m.source.url_as(&m.source.user, ""), m.target.url_via(proxy.address));
    let target = target.replace(&format!(":{}@", m.target.password.replace('_', "%5F")), "@");
    fs::write(m.path("config"), format!("source = '{source}'\ntarget = '{target}'\nlisten = '127.0.0.1:0'")).unwrap();
    fs::write(m.path("source-password"), &m.source.password).unwrap();
    fs::write(m.path("target-password"), &m.target.password).unwrap();
    let manager = UnixDatagram::bind(m.path("notify")).unwrap();
    manager.set_nonblocking(true).unwrap();
    let mut run = Invocation::new("run").env("NOTIFY_SOCKET", m.path("notify")).env("WATCHDOG_USEC", "3000000");
    for (name, value) in unit().lines().filter_map(|line| line.strip_prefix("Environment=")?.split_once('=')) {
        run = run.env(name, m.path(value.split_once('/').unwrap().1));
    }
    let next = || {
        let mut message = [0; 64];
        manager.recv(&mut message).ok().map(|length| String::from_utf8_lossy(&message[..length]).into_owned())
    };

    let daemon = run.clone().spawn();
    assert_eq!(daemon.wait_until("a notification", || next().ok_or_else(String::new)), "READY=1");
    daemon.wait_for_phase("streaming");
    proxy.refuse();
    while next().is_some() {}
    for _ in 0..2 {
        daemon.wait_until("the watchdog", || next().filter(|message| message == "WATCHDOG=1").ok_or_else(String::new));
    }
    proxy.heal();
    m.catch_up();
    m.finish(&daemon);

    // A reboot starts the unit again. An exit before READY=1 would count as a failure, and be restarted for ever.
    while next().is_some() {}
    run.run().success();
    assert_eq!(next().as_deref(), Some("READY=1"));
}

#[test]
fn the_exits_that_a_restart_cannot_mend_are_those_that_the_unit_does_not_restart() {
    let m = Migration::new(ONE_TABLE);
    let (bad_config, not_prepared) = (m.run("run --workers none"), m.run("run"));
    let codes = [bad_config, not_prepared].map(|output| output.status.code().unwrap().to_string());
    assert!(unit().contains(&format!("\nRestartPreventExitStatus={}\n", codes.join(" "))), "{codes:?}");
}

#[test]
fn with_the_pods_config_a_daemon_idles_after_the_cutover_and_after_a_restart() {
    let m = Migration::new(ONE_TABLE);
    m.config(&fs::read_to_string(in_repository("deploy/kubernetes/mssql2pg.toml")).unwrap());
    let first = m.stream();
    m.run("worker").success();
    m.run("cutover --timeout 2m").success();
    let idles = |pod: Process| {
        pod.wait_until("the phase `done`", || {
            let (_, metrics) = pod.get("/metrics");
            if metrics.contains(r#"phase{phase="done"} 1"#) { Ok(()) } else { Err(metrics) }
        });
        eventually("the pod to be ready", || pod.get("/readyz").0 == 200);
        assert_eq!(pod.get("/healthz").0, 200);
        pod.terminate().success();
    };
    idles(first);
    m.source.run("UPDATE t SET v = 7");
    idles(m.start());
    assert_eq!(m.target.rows("SELECT v FROM t ORDER BY id"), ["1", "2"]);
}
