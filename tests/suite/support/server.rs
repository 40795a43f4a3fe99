//! `fairyfuse serve` on a free port of loopback, and a client for it.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;
use ureq::http::{HeaderMap, Request, Response};
use ureq::{Agent, AsSendBody, Body};

use super::Sandbox;

pub struct Server {
    pub sandbox: Sandbox,
    pub address: String,
    /// What it said before it listened.
    pub start_log: String,
    process: Child,
    log: BufReader<ChildStderr>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Server {
    /// Serves the sandbox's `model.fairy`.
    pub fn start(sandbox: Sandbox, flags: &[&str]) -> Self {
        let mut command = sandbox.command(&[&["serve", "-m", "model.fairy", "--port", "0"], flags].concat());
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap());
        let mut start_log = String::new();
        let mut lines = log.by_ref().lines().map(Result::unwrap).inspect(|line| start_log += line);
        let address = lines.find_map(|line| line.strip_prefix("listening on http://").map(String::from));
        Self { sandbox, address: address.expect(&start_log), start_log, process, log }
    }

    /// Returns once the headers have come.
    pub fn open(&self, line: &str, headers: &[(&str, &str)], body: impl AsSendBody) -> Response<Body> {
        let (method, path) = line.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let agent: Agent = Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        agent.run(request.body(body).unwrap()).unwrap()
    }

    pub fn call(&self, line: &str, headers: &[(&str, &str)], body: impl AsSendBody) -> Answer {
        self.open(line, headers, body).into()
    }

    pub fn complete(&self, body: Value) -> Answer {
        self.call("POST /v1/completions", &[], body.to_string())
    }

    pub fn chat(&self, body: Value) -> Answer {
        self.call("POST /v1/chat/completions", &[], body.to_string())
    }

    pub fn respond(&self, body: Value) -> Answer {
        self.call("POST /v1/responses", &[], body.to_string())
    }

    pub fn metric(&self, name: &str) -> usize {
        let text = self.call("GET /metrics", &[], ()).text;
        let prefix = format!("fairyfuse_{name} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)).expect(name).parse().unwrap()
    }

    pub fn wait_for(&self, name: &str, value: usize) {
        let start = Instant::now();
        while self.metric(name) != value {
            assert!(start.elapsed() < Duration::from_secs(60), "{name} never came to {value}");
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn terminate(&self) {
        self.signal("TERM");
    }

    pub fn signal(&self, name: &str) {
        super::signal(&self.process, name);
    }

    /// Waits for the end, and returns the exit code and the rest of the log.
    pub fn wait(mut self) -> (Option<i32>, String) {
        let log = std::io::read_to_string(&mut self.log).unwrap();
        (self.process.wait().unwrap().code(), log)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

impl From<Response<Body>> for Answer {
    fn from(response: Response<Body>) -> Self {
        let (head, mut body) = response.into_parts();
        Self { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string().unwrap() }
    }
}

impl Answer {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    /// The objects of a stream, which must end properly.
    #[track_caller]
    pub fn chunks(&self) -> Vec<Value> {
        assert_eq!(self.headers["content-type"], "text/event-stream", "{}", self.text);
        let events = self.text.strip_suffix("data: [DONE]\n\n").expect("the stream has no end");
        let data = events.lines().filter_map(|line| line.strip_prefix("data: "));
        data.map(|data| serde_json::from_str(data).unwrap()).collect()
    }

    /// Asserts an error in OpenAI's shape, whose message has all of `words`.
    #[track_caller]
    pub fn fails(&self, status: u16, words: &[&str]) {
        assert_eq!(self.status, status, "{}", self.text);
        let error = &serde_json::from_str::<Value>(&self.text).unwrap()["error"];
        let keys = BTreeSet::from_iter(error.as_object().unwrap().keys());
        assert!(keys.into_iter().eq(["code", "message", "param", "type"]), "{error}");
        assert!(words.iter().all(|word| error["message"].as_str().unwrap().contains(word)), "{error}");
    }
}

/// A request with `more` fields.
pub fn with(mut body: Value, more: Value) -> Value {
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    body
}

/// What lies at `pointer` in each item of a list.
pub fn column(list: &Value, pointer: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item.pointer(pointer).cloned().unwrap_or_default()).collect()
}
