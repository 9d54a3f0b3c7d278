//! Forwards a plugin's log, standard output and standard error within a quota, and keeps the last
//! lines for error messages.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::bindings::Level;

const KEPT_LINES: usize = 10;
const LINE_CHARS: usize = 1000;
/// How many lines a plugin may log in one run, so that logging every row cannot fill the disk.
const PASSED_LINES: usize = 1000;
/// The most bytes that a guest may pass in one write.
const WRITE_BYTES: usize = 64 << 10;

/// The count of logged lines, which all instances of a plugin share.
pub struct Quota {
    plugin: String,
    passed: Mutex<usize>,
}

/// The log of one instance. Its clones serve as the instance's standard output and standard error.
#[derive(Clone)]
pub struct Log(Arc<Quota>, Arc<Mutex<Lines>>);

#[derive(Default)]
struct Lines {
    last: VecDeque<String>,
    /// Output that no newline has ended yet.
    open: Vec<u8>,
}

impl Quota {
    pub fn new(plugin: String) -> Arc<Self> {
        Arc::new(Self { plugin, passed: Mutex::new(0) })
    }

    /// From now on, nothing is forwarded.
    pub fn spend(&self) {
        *self.passed.lock() = usize::MAX;
    }
}

impl Log {
    pub fn new(quota: Arc<Quota>) -> Self {
        Self(quota, Arc::default())
    }

    pub fn push(&self, level: Level, message: &str) {
        let (plugin, line, mut passed) = (&self.0.plugin, shortened(message), self.0.passed.lock());
        *passed = passed.saturating_add(1);
        match level {
            _ if *passed == PASSED_LINES + 1 => {
                tracing::warn!("{plugin} logs too much; the rest is left out")
            }
            _ if *passed > PASSED_LINES => {}
            Level::Debug => tracing::debug!("{plugin}: {line}"),
            Level::Info => tracing::info!("{plugin}: {line}"),
            Level::Warn | Level::Error => tracing::warn!("{plugin}: {line}"),
        }
        let last = &mut self.1.lock().last;
        if last.len() == KEPT_LINES {
            last.pop_front();
        }
        last.push_back(line);
    }

    pub fn end_line(&self) {
        if !self.1.lock().open.is_empty() {
            self.print(b"\n");
        }
    }

    /// Removes and returns the last lines that were logged since the previous call.
    pub fn take(&self) -> Vec<String> {
        self.1.lock().last.drain(..).collect()
    }

    fn print(&self, bytes: &[u8]) {
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            let mut lines = self.1.lock();
            let room = (4 * LINE_CHARS).saturating_sub(lines.open.len());
            lines.open.extend_from_slice(&part[..part.len().min(room)]);
            if part.ends_with(b"\n") {
                let line = std::mem::take(&mut lines.open);
                drop(lines);
                self.push(Level::Info, String::from_utf8_lossy(&line).trim_end());
            }
        }
    }
}

/// Turns text from a plugin into one line of bounded length, without terminal control characters.
pub fn shortened(text: &str) -> String {
    let mut line: String =
        text.chars().take(LINE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(LINE_CHARS).is_some() {
        line.push('…');
    }
    line
}

impl IsTerminal for Log {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Log {
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Log {
    async fn ready(&mut self) {}
}

impl OutputStream for Log {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.print(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(WRITE_BYTES)
    }
}

impl tokio::io::AsyncWrite for Log {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        self.print(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
