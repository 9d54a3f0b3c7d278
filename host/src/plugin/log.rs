//! A plugin's log: passed on within a quota, and its last lines kept for errors.

use std::collections::VecDeque;
use std::sync::Arc;

use super::sandbox::Level;

const KEPT_LINES: usize = 10;
const LINE_CHARS: usize = 1000;
/// For each instance. A plugin that logs every row must not fill the disk.
const PASSED_LINES: usize = 1000;

pub struct Log {
    plugin: Arc<str>,
    last: VecDeque<String>,
    passed: usize,
}

impl Log {
    pub fn new(plugin: Arc<str>) -> Self {
        Self { plugin, last: VecDeque::new(), passed: 0 }
    }

    pub fn push(&mut self, level: Level, message: &str) {
        let (plugin, line) = (&self.plugin, shortened(message));
        self.passed += 1;
        match level {
            _ if self.passed == PASSED_LINES + 1 => {
                tracing::warn!("{plugin} logs too much; the rest is left out")
            }
            _ if self.passed > PASSED_LINES => {}
            Level::Debug => tracing::debug!("{plugin}: {line}"),
            Level::Info => tracing::info!("{plugin}: {line}"),
            Level::Warn | Level::Error => tracing::warn!("{plugin}: {line}"),
        }
        if self.last.len() == KEPT_LINES {
            self.last.pop_front();
        }
        self.last.push_back(line);
    }

    /// The lines since the last take.
    pub fn take(&mut self) -> Vec<String> {
        self.last.drain(..).collect()
    }
}

/// Text from a plugin, as one line of bounded length that cannot steer a terminal.
pub fn shortened(text: &str) -> String {
    let mut line: String =
        text.chars().take(LINE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(LINE_CHARS).is_some() {
        line.push('…');
    }
    line
}
