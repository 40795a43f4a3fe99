//! `fairyfuse serve` on a free port of loopback, and requests to it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;

pub struct Server {
    process: Child,
    address: String,
}

impl Server {
    pub fn start(model: &Path, threads: usize, flags: &[&str]) -> Result<Self> {
        let mut command = crate::binary()?.command();
        command
            .args(["serve", "--port", "0", "--threads", &threads.to_string(), "-m"])
            .arg(model)
            .args(flags);
        let mut process = command.stderr(Stdio::piped()).spawn()?;
        let mut log = BufReader::new(process.stderr.take().context("no pipe")?).lines().map_while(Result::ok);
        let address = log.find_map(|line| line.strip_prefix("listening on http://").map(String::from));
        std::thread::spawn(|| log.count());
        Ok(Self { process, address: address.context("the server did not start")? })
    }

    /// The status and the body of the answer to a completion request.
    pub fn complete(&self, body: &str) -> Result<(u16, Value)> {
        self.post("completions", body)
    }

    pub fn post(&self, route: &str, body: &str) -> Result<(u16, Value)> {
        let request = ureq::post(format!("http://{}/v1/{route}", self.address));
        let mut answer = request.config().http_status_as_error(false).proxy(None).build().send(body)?;
        Ok((answer.status().as_u16(), serde_json::from_reader(answer.body_mut().as_reader())?))
    }

    /// Sends a request, and hangs up after so many lines of its answer.
    pub fn hang_up(&self, body: &str, lines: usize) -> Result<()> {
        let mut socket = TcpStream::connect(&self.address)?;
        let head = format!("host: localhost\r\nconnection: close\r\ncontent-length: {}", body.len());
        socket.write_all(format!("POST /v1/completions HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes())?;
        BufReader::new(socket).lines().take(lines).for_each(drop);
        Ok(())
    }

    pub fn resident_megabytes(&self) -> Result<f64> {
        self.megabytes("VmRSS:")
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        self.megabytes("VmHWM:")
    }

    fn megabytes(&self, key: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let kilobytes = status.split_once(key).and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(kilobytes.context("this system does not report resident memory")?.parse::<f64>()? * 1024.0 / 1e6)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
