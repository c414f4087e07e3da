//! Ways to reach SQL Server, each against a simulator that is set up to demand it.

use std::fs;
use std::net::{TcpListener, UdpSocket};

use mssql2pg::config::{Config, Secret};
use mssql2pg::error::{Error, Kind};
use mssql2pg::source::{RowExt, Source as Connection};
use tempfile::TempDir;

use super::ONE_TABLE;
use super::certificates::{Authority, Identity};
use crate::support::*;

const SA: &str = "User ID=sa;Password=Sim-pass1";
const WINDOWS: &str = r"User ID=CORP\ada;Password=Sim-pass1";

async fn echo(source: Result<Connection, Error>) -> Result<(), Error> {
    let long = "x".repeat(100_000);
    assert_eq!(source?.row("SELECT @P1 AS echo", &[&long]).await?.text("echo")?, long);
    Ok(())
}

/// Both with the driver's handshake and with that of a bulk connection, which must fare alike.
fn log_in_with(config: Config, address: &str) -> Result<(), Error> {
    block_on(async {
        let config = Config { source: Some(Secret::Given(address.into())), ..config };
        let plain = echo(Connection::connect(&config).await).await;
        let bulk = Connection::connect_bulk(&config).await;
        assert!(bulk.as_ref().map_or(true, Connection::is_bulk), "{address} fell back on the driver's handshake");
        let kind = |outcome: &Result<(), Error>| outcome.as_ref().err().map(|error| error.kind);
        assert_eq!(kind(&echo(bulk).await), kind(&plain), "{address}");
        plain
    })
}

fn log_in(address: &str) -> Result<(), Error> {
    log_in_with(Config::default(), address)
}

fn server(simulator: &Simulator) -> String {
    format!("Server=127.0.0.1,{}", simulator.address.port())
}

fn certified(identity: &Identity, files: &TempDir, encryption: &str) -> Simulator {
    let (certificate, key) = (files.path().join("server.crt"), files.path().join("server.key"));
    fs::write(&certificate, &identity.certificate).unwrap();
    fs::write(&key, &identity.key).unwrap();
    let (certificate, key) = (certificate.to_str().unwrap(), key.to_str().unwrap());
    Simulator::start(&["--tls-cert", certificate, "--tls-key", key, "--encryption", encryption])
}

#[test]
fn strings_pasted_from_an_application_log_in_with_an_awkward_password() {
    let simulator = Simulator::start(&["--password", "a@b;c#d%e{f"]);
    let port = simulator.address.port();
    for address in [
        format!("mssql://sa:a%40b%3Bc%23d%25e%7Bf@127.0.0.1:{port}/master?trust_server_certificate=true"),
        format!("mssql://sa:a@b;c#d%e{{f@127.0.0.1:{port}/master?encrypt=false"),
        format!("Data Source=tcp:localhost,{port};User Id=sa;Password='a@b;c#d%e{{f';TrustServerCertificate=True"),
        format!("jdbc:sqlserver://127.0.0.1:{port};user=sa;password={{a@b;c#d%e{{f}};encrypt=disable"),
    ] {
        log_in(&address).unwrap_or_else(|error| panic!("{address}: {error}"));
    }
}

#[test]
fn a_private_ca_is_trusted_and_a_wrong_certificate_is_refused_with_the_fix() {
    let (files, ca) = (tempfile::tempdir().unwrap(), Authority::new("ours"));
    let file = |name: &str, contents: &[u8]| {
        fs::write(files.path().join(name), contents).unwrap();
        format!("ca_file={}", files.path().join(name).display())
    };
    let (pem, der) = (file("ca.pem", ca.own().certificate.as_bytes()), file("ca.cer", ca.der()));
    let wrong = file("wrong.pem", Authority::new("theirs").own().certificate.as_bytes());
    for (encryption, encrypt) in [("forced", "True"), ("strict", "Strict")] {
        let simulator = certified(&ca.issue("server", &["db1"]), &files, encryption);
        for login in [SA, WINDOWS] {
            let with = |more: &str| log_in(&format!("{};{login};Encrypt={encrypt};{more}", server(&simulator)));
            for right in [&pem, &der] {
                with(&format!("{right};HostNameInCertificate=db1")).unwrap();
            }
            for refused in ["", &pem, &format!("{wrong};HostNameInCertificate=db1")] {
                let error = with(refused).unwrap_err();
                assert!(error.kind == Kind::Fatal && error.help().unwrap().contains("ca_file"), "{error:?}");
            }
        }
    }
}

#[test]
fn a_server_without_tls_is_refused_unless_the_address_allows_it() {
    let simulator = Simulator::start(&["--encryption", "none"]);
    for login in [SA, WINDOWS] {
        let error = log_in(&format!("{};{login};TrustServerCertificate=yes", server(&simulator))).unwrap_err();
        assert!(error.kind == Kind::Fatal && error.help().unwrap().contains("encrypt=disable"), "{error:?}");
        log_in(&format!("{};{login};Encrypt=disable", server(&simulator))).unwrap();
    }
}

#[test]
fn a_windows_login_proves_its_password_and_carries_a_migration() {
    let m = Migration::new(ONE_TABLE);
    let address = |password| {
        let (place, database) = (m.source.address, &m.source.database);
        format!(r"mssql://CORP\ada:{password}@{place}/{database}?trust_server_certificate=true")
    };
    assert_eq!(log_in(&address("wrong")).unwrap_err().kind, Kind::Login);
    m.set("source", address(Simulator::PASSWORD));
    m.finish(&m.stream());
}

#[test]
fn an_entra_token_logs_in_through_the_gateways_redirect() {
    let token = "eyJ0.".repeat(600);
    let database = Simulator::start(&["--access-token", &token]);
    let gateway = Simulator::start(&["--access-token", &token, "--redirect", &database.address.to_string()]);
    let address = format!("{};Authentication=Active Directory Default;TrustServerCertificate=true", server(&gateway));
    let with = |token: &str| Config { source_token: Some(Secret::Given(token.into())), ..Config::default() };
    log_in_with(with(&token), &address).unwrap();
    assert_eq!(log_in_with(with("expired"), &address).unwrap_err().kind, Kind::Login);
    assert!(log_in(&address).unwrap_err().help().unwrap().contains("source_token_file"));
}

#[test]
fn where_the_server_insists_on_tls_all_is_encrypted_or_no_login_is_sent() {
    let simulator = Simulator::start(&["--encryption", "forced"]);
    log_in(&format!("{};{SA};Encrypt=False", server(&simulator))).unwrap();
    let error = log_in(&format!("{};{WINDOWS};Encrypt=disable", server(&simulator))).unwrap_err();
    assert!(error.kind == Kind::Fatal && error.help().unwrap().contains("encrypt=disable"), "{error:?}");
}

#[test]
fn a_host_that_is_no_valid_name_passes_only_where_no_certificate_is_checked() {
    let simulator = Simulator::start(&[]);
    let address = format!("{};{SA};HostNameInCertificate=not a name", server(&simulator));
    log_in(&format!("{address};TrustServerCertificate=yes")).unwrap();
    assert_eq!(log_in(&address).unwrap_err().kind, Kind::Fatal);
}

#[test]
fn a_bulk_connection_is_left_to_the_driver_only_if_its_own_handshake_fails_again() {
    let source = Source::fresh();
    let proxy = Proxy::to(source.address);
    let config = Config { source: Some(Secret::Given(source.url_via(proxy.address))), ..Config::default() };
    for fails_again in [false, true] {
        proxy.refuse_some(&[true, false, fails_again]);
        let connected = block_on(Connection::connect_bulk(&config));
        assert_eq!(connected.as_ref().unwrap().is_bulk(), !fails_again);
        block_on(echo(connected)).unwrap();
    }
}

#[test]
fn a_named_instance_is_found_through_the_browser() {
    let simulator = Simulator::start(&[]);
    let browser = UdpSocket::bind("127.0.0.1:1434").expect("the Browser's port is fixed, and must be free");
    let answer = format!("ServerName;DB1;InstanceName;SHOP;IsClustered;No;tcp;{};;", simulator.address.port());
    std::thread::spawn(move || {
        // [MC-SQLR] 2.2.3 and 2.2.5. A Browser does not answer about an instance that it lacks.
        let mut request = [0; 64];
        while let Ok((length, client)) = browser.recv_from(&mut request) {
            if request[..length].starts_with(b"\x04SHOP") {
                browser.send_to(&[&[5, answer.len() as u8, 0], answer.as_bytes()].concat(), client).unwrap();
            }
        }
    });
    log_in(&format!(r"Server=127.0.0.1\SHOP;{SA};Encrypt=False")).unwrap();
    let error = log_in(&format!(r"Server=127.0.0.1\OTHER;{SA};Encrypt=False")).unwrap_err();
    assert!(error.kind == Kind::Connection && error.help().unwrap().contains("1434"), "{error:?}");
}

#[test]
fn each_failure_to_connect_has_its_kind() {
    let source = Source::fresh();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let closed = Proxy::to(source.address);
    closed.refuse();
    for (address, kind) in [
        (source.url_via(closed.address), Kind::Connection),
        (source.url_via(silent.local_addr().unwrap()) + "&connect_timeout=1", Kind::Connection),
        (source.url_as("sa", "wrong"), Kind::Login),
        (source.url() + "&database=missing", Kind::Login),
        (source.url() + "&ca_file=missing.pem", Kind::Usage),
        (source.url_as("sa", ""), Kind::Usage),
    ] {
        assert_eq!(log_in(&address).unwrap_err().kind, kind, "{address}");
    }
}
