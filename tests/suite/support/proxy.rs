//! A TCP proxy on loopback that plays a bad network between the product and a test's own server.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::{RUNTIME, block_on};

#[derive(Clone, Copy)]
struct Network {
    refusing: bool,
    stalled: bool,
    bytes_per_second: Option<u32>,
    /// Connections from before the latest cut are closed.
    cuts: u64,
}

#[derive(Default)]
struct Counters {
    open: AtomicUsize,
    most_open: AtomicUsize,
    /// Bytes that the server may still send before a cut, if positive.
    budget: AtomicI64,
    /// If not zero, the first connection to send this many bytes in one go passes nothing more to the server.
    choke: AtomicUsize,
    /// For each of the coming connections, whether to close it at once.
    refusals: Mutex<VecDeque<bool>>,
}

pub struct Proxy {
    pub address: SocketAddr,
    network: watch::Sender<Network>,
    counters: Arc<Counters>,
    acceptor: JoinHandle<()>,
}

impl Proxy {
    pub fn to(upstream: SocketAddr) -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let network = watch::Sender::new(Network { refusing: false, stalled: false, bytes_per_second: None, cuts: 0 });
        let counters = Arc::<Counters>::default();
        let (watched, counted) = (network.subscribe(), counters.clone());
        let acceptor = RUNTIME.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, upstream, watched.clone(), counted.clone()));
            }
        });
        Self { address, network, counters, acceptor }
    }

    /// Closes every open connection. New ones are let through.
    pub fn cut(&self) {
        self.network.send_modify(|network| network.cuts += 1);
    }

    /// Closes the one connection on which the server's output, counted from now, passes this many bytes.
    pub fn cut_after(&self, bytes: i64) {
        self.counters.budget.store(bytes, SeqCst);
    }

    /// Stalls, for good and halfway, the next request of at least this size. Other connections carry on.
    pub fn stall_request_of(&self, bytes: usize) {
        self.counters.choke.store(bytes, SeqCst);
    }

    /// Closes every connection, and each new one, until `heal`.
    pub fn refuse(&self) {
        self.network.send_modify(|network| network.refusing = true);
        self.cut();
    }

    pub fn refuse_some(&self, refusals: &[bool]) {
        self.counters.refusals.lock().unwrap().extend(refusals);
    }

    /// Keeps connections open but passes nothing on, not even a close, until `heal`.
    pub fn stall(&self) {
        self.network.send_modify(|network| network.stalled = true);
    }

    /// Limits each connection, in each direction.
    pub fn slow_to(&self, bytes_per_second: u32) {
        self.network.send_modify(|network| network.bytes_per_second = Some(bytes_per_second));
    }

    pub fn heal(&self) {
        self.network.send_modify(|network| (network.refusing, network.stalled) = (false, false));
    }

    /// The most connections that were open at one time.
    pub fn most_connections(&self) -> usize {
        self.counters.most_open.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut();
    }
}

async fn relay(
    mut client: TcpStream,
    upstream: SocketAddr,
    network: watch::Receiver<Network>,
    counters: Arc<Counters>,
) {
    let at_start = *network.borrow();
    if at_start.refusing || counters.refusals.lock().unwrap().pop_front() == Some(true) {
        return;
    }
    let Ok(mut server) = TcpStream::connect(upstream).await else { return };
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    counters.most_open.fetch_max(counters.open.fetch_add(1, SeqCst) + 1, SeqCst);
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let mut cuts = network.clone();
    tokio::select! {
        _ = pump(from_client, to_server, network.clone(), None, Some(&counters.choke)) => {}
        _ = pump(from_server, to_client, network.clone(), Some(&counters.budget), None) => {}
        _ = cuts.wait_for(|now| now.cuts != at_start.cuts) => {}
    }
    counters.open.fetch_sub(1, SeqCst);
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut network: watch::Receiver<Network>,
    budget: Option<&AtomicI64>,
    choke: Option<&AtomicUsize>,
) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        let rate = network.wait_for(|now| !now.stalled).await.ok()?.bytes_per_second;
        if let Some(rate) = rate {
            tokio::time::sleep(Duration::from_secs(length as u64) / rate).await;
        }
        let is_choked = |bytes| (1..=length).contains(&bytes).then_some(0);
        if choke.is_some_and(|choke| choke.fetch_update(SeqCst, SeqCst, is_choked).is_ok()) {
            to.write_all(&buffer[..length / 2]).await.ok()?;
            return std::future::pending().await;
        }
        let left = budget.map_or(0, |budget| budget.fetch_sub(length as i64, SeqCst));
        let last = (1..=length as i64).contains(&left);
        to.write_all(&buffer[..if last { left as usize } else { length }]).await.ok()?;
        if last || length == 0 {
            return None;
        }
    }
}
