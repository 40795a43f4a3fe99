//! A hub on loopback that serves one repository, and keeps its weights on a second port as the real one
//! keeps them on a second host.

use std::collections::{BTreeMap, VecDeque};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::json;
use sha1::{Digest, Sha1};
use sha2::Sha256;

pub const ID: &str = "owner/tiny-fairy2i";

#[derive(Debug)]
pub struct Request {
    pub at_store: bool,
    pub method: String,
    pub path: String,
    pub headers: BTreeMap<String, String>,
}

impl Request {
    /// Whether it asks for a part of the weights that has an end, as the look at a header does.
    pub fn is_preview(&self) -> bool {
        self.headers.get("range").is_some_and(|range| !range.ends_with('-'))
    }

    pub fn is_download(&self) -> bool {
        self.at_store && !self.is_preview()
    }
}

/// What goes wrong with a download of the weights.
pub enum Fault {
    Status(u16),
    BreaksAfter(usize),
    FlipsAByte,
}

#[derive(Default)]
pub struct State {
    id: &'static str,
    pub files: BTreeMap<String, Vec<u8>>,
    pub commit: u32,
    /// A status with which to answer everything.
    pub refusal: Option<u16>,
    /// Whether a request that has a token gets a 401.
    pub refuses_tokens: bool,
    /// Whether to close every connection unanswered.
    pub down: bool,
    /// How many times their true size the large files are said to have.
    pub inflation: Option<usize>,
    pub faults: VecDeque<Fault>,
    pub log: Vec<Request>,
}

pub struct MockHub {
    pub endpoint: String,
    state: Arc<Mutex<State>>,
}

impl MockHub {
    pub fn serve(checkpoint: &Path) -> Self {
        let files = fs::read_dir(checkpoint).unwrap().map(Result::unwrap);
        let files = files
            .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
            .collect();
        Self::serve_files(ID, files)
    }

    pub fn serve_files(id: &'static str, files: BTreeMap<String, Vec<u8>>) -> Self {
        let state = Arc::new(Mutex::new(State { id, files, ..State::default() }));
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [endpoint, store] =
            listeners.each_ref().map(|listener| format!("http://{}", listener.local_addr().unwrap()));
        for (listener, at_store) in listeners.into_iter().zip([false, true]) {
            let state = Arc::clone(&state);
            let store = store.clone();
            std::thread::spawn(move || {
                for mut stream in listener.incoming().flatten() {
                    let Some(request) = read_request(&stream, at_store) else { continue };
                    let response = state.lock().unwrap().answer(request, &store);
                    let _ = stream.write_all(&response);
                }
            });
        }
        Self { endpoint, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

fn read_request(stream: &TcpStream, at_store: bool) -> Option<Request> {
    let mut lines = BufReader::new(stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let (method, path) = first.rsplit_once(' ')?.0.split_once(' ')?;
    let headers = lines
        .filter_map(|line| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into())));
    Some(Request { at_store, method: method.into(), path: path.into(), headers: headers.collect() })
}

fn hex(digest: &[u8]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn response(status: u16, headers: &str, length: usize, body: &[u8]) -> Vec<u8> {
    [
        format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n")
            .as_bytes(),
        body,
    ]
    .concat()
}

impl State {
    /// The large files that were downloaded since the last call.
    pub fn downloads(&mut self) -> Vec<String> {
        self.log.drain(..).filter(Request::is_download).map(|request| request.path[1..].into()).collect()
    }

    fn answer(&mut self, request: Request, store: &str) -> Vec<u8> {
        let answer = match self.refusal {
            _ if self.down => Vec::new(),
            Some(status) => response(status, "", 0, b""),
            None if self.refuses_tokens && request.headers.contains_key("authorization") => {
                response(401, "", 0, b"")
            }
            None if request.at_store => self.store_answer(&request),
            None => self.hub_answer(&request, store),
        };
        self.log.push(request);
        answer
    }

    fn hub_answer(&self, request: &Request, store: &str) -> Vec<u8> {
        if request.path.starts_with(&format!("/api/models/{}/revision/", self.id)) {
            let files: Vec<_> = self.files.keys().map(|name| json!({"rfilename": name})).collect();
            let info = json!({"sha": format!("{:040x}", self.commit), "siblings": files}).to_string();
            return response(200, "", info.len(), info.as_bytes());
        }
        let name =
            request.path.strip_prefix(&format!("/{}/resolve/", self.id)).unwrap().split_once('/').unwrap().1;
        let commit = format!("X-Repo-Commit: {:040x}\r\n", self.commit);
        let Some(file) = self.files.get(name) else {
            return response(404, &format!("{commit}X-Error-Code: EntryNotFound\r\n"), 0, b"");
        };
        if [".safetensors", ".gguf", ".fairy"].iter().any(|end| name.ends_with(end)) {
            let linked = format!(
                "X-Linked-Etag: \"{}\"\r\nX-Linked-Size: {}\r\n",
                hex(&Sha256::digest(file)),
                file.len() * self.inflation.unwrap_or(1)
            );
            return response(302, &format!("{commit}{linked}Location: {store}/{name}\r\n"), 0, b"");
        }
        let etag = hex(&Sha1::digest([format!("blob {}\0", file.len()).as_bytes(), file].concat()));
        response(
            200,
            &format!("{commit}ETag: \"{etag}\"\r\n"),
            file.len(),
            if request.method == "GET" { file } else { b"" },
        )
    }

    fn store_answer(&mut self, request: &Request) -> Vec<u8> {
        let file = &self.files[&request.path[1..]];
        if request.is_preview() {
            let range = &request.headers["range"]["bytes=".len()..];
            let [first, last] =
                <[_; 2]>::from(range.split_once('-').unwrap()).map(|at| at.parse::<usize>().unwrap());
            let headers = format!("Content-Range: bytes {range}/{}\r\n", file.len());
            return response(206, &headers, last + 1 - first, &file[first..=last]);
        }
        let first =
            request.headers.get("range").map(|range| range["bytes=".len()..range.len() - 1].parse().unwrap());
        let mut body = file[first.unwrap_or(0)..].to_vec();
        let length = body.len();
        match self.faults.pop_front() {
            Some(Fault::Status(429)) => return response(429, "RateLimit: \"resolvers\";r=0;t=1\r\n", 0, b""),
            Some(Fault::Status(status)) => return response(status, "Retry-After: 0\r\n", 0, b""),
            Some(Fault::BreaksAfter(bytes)) => body.truncate(bytes),
            Some(Fault::FlipsAByte) => body[length / 2] ^= 1,
            None => {}
        }
        match first {
            Some(first) => response(
                206,
                &format!("Content-Range: bytes {first}-{}/{}\r\n", file.len() - 1, file.len()),
                length,
                &body,
            ),
            None => response(200, "", length, &body),
        }
    }
}
