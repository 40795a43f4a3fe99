//! A connection that gives up on a client that has stopped reading.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Interval};

/// How long a client may take to send its headers, to send its body, and to take any more of its answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
/// The last of those, once the server has been told to stop.
const PATIENCE_WHEN_STOPPING: Duration = Duration::from_secs(2);
/// Left to itself, the system would take megabytes of an answer that nobody reads.
const SEND_BUFFER_BYTES: usize = 64 << 10;

pub(crate) struct Socket {
    stream: TcpStream,
    stopping: Arc<AtomicBool>,
    /// Since when a write has been waiting, and a timer on which to look again.
    stall: Option<(Instant, Interval)>,
}

impl Socket {
    pub fn new(stream: TcpStream, stopping: Arc<AtomicBool>) -> Self {
        // A failure would only delay streamed tokens, or let more of them go unread.
        let _ = stream.set_nodelay(true);
        let _ = socket2::SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER_BYTES);
        Self { stream, stopping, stall: None }
    }

    /// Is ready once a write has waited for too long.
    fn poll_stall(&mut self, context: &mut Context<'_>) -> Poll<io::Error> {
        let start = || (Instant::now(), tokio::time::interval(PATIENCE_WHEN_STOPPING / 4));
        let (since, timer) = self.stall.get_or_insert_with(start);
        loop {
            ready!(timer.poll_tick(context));
            let patience =
                if self.stopping.load(Ordering::Relaxed) { PATIENCE_WHEN_STOPPING } else { PATIENCE };
            if since.elapsed() >= patience {
                return Poll::Ready(io::ErrorKind::TimedOut.into());
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, out)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if written.is_pending() {
            return self.poll_stall(context).map(Err);
        }
        self.stall = None;
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
