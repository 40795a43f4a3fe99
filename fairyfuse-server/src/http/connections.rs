//! Accepts connections until a signal comes, and then lets them end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::socket::{PATIENCE, Socket};

/// Further connections wait in the system's backlog. This fits the usual limit of 1024 open files.
const MOST_CONNECTIONS: usize = 1000;
const MOST_HEADER_BYTES: usize = 64 << 10;
/// Threads that parse and tokenise requests.
const PARSERS: usize = 4;

/// The `chores` run beside the requests, and never end.
pub(crate) fn run(
    listener: std::net::TcpListener,
    router: Router,
    chores: impl Future<Output = ()>,
    log: fn(&str),
) -> io::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().max_blocking_threads(PARSERS).enable_all().build()?;
    runtime.block_on(async {
        listener.set_nonblocking(true)?;
        let mut listener = TcpListener::from_std(listener)?;
        let mut signals = Signals::new()?;
        log(&format!("listening on http://{}", listener.local_addr()?));
        let connections = GracefulShutdown::new();
        let stopping = Arc::new(AtomicBool::new(false));
        tokio::select! {
            () = accept(&mut listener, &router, &connections, &stopping) => {}
            () = chores => {}
            () = signals.next() => drop(listener),
        }
        stopping.store(true, Ordering::Relaxed);
        log("stopping when the running requests have ended; a second signal stops at once");
        tokio::select! {
            () = connections.shutdown() => {}
            () = signals.next() => {}
        }
        Ok(())
    })
}

async fn accept(
    listener: &mut TcpListener,
    router: &Router,
    connections: &GracefulShutdown,
    stopping: &Arc<AtomicBool>,
) {
    let permits = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MOST_HEADER_BYTES);
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        // Axum's way to accept waits out errors, such as too many open files.
        let (stream, _) = Listener::accept(listener).await;
        let socket = Socket::new(stream, Arc::clone(stopping));
        let service = TowerToHyperService::new(router.clone());
        let connection = connections.watch(http.serve_connection(TokioIo::new(socket), service));
        tokio::spawn(async move {
            // A connection that breaks concerns its client alone.
            let _ = connection.await;
            drop(permit);
        });
    }
}

/// SIGTERM and Ctrl-C.
struct Signals {
    #[cfg(unix)]
    streams: [tokio::signal::unix::Signal; 2],
}

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self { streams: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?] })
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.streams;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

#[cfg(not(unix))]
impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self {})
    }

    async fn next(&mut self) {
        if tokio::signal::ctrl_c().await.is_err() {
            std::future::pending().await
        }
    }
}
