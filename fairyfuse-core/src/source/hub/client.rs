//! Requests to the hub: redirects, the token, retries, and what each refusal means.

use std::cell::Cell;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::http::{Method, Request, Response, Uri};
use ureq::tls::{RootCerts, TlsConfig};
use ureq::{Agent, Body};

use super::proxy;
use crate::error::{Error, Result};
use crate::os::variable;
use crate::progress::{Progress, Report};

const ATTEMPTS: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const REDIRECTS: usize = 10;
const MOST_LISTING_BYTES: u64 = 8 << 20;
/// What a file's path cannot have in a URL.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(super) enum Failure {
    /// Worth another try, after `pause` if the server named one.
    Passing {
        cause: String,
        pause: Option<Duration>,
    },
    Final(Error),
}

impl Failure {
    pub fn passing(cause: String) -> Self {
        Self::Passing { cause, pause: None }
    }

    fn refusal(message: String) -> Self {
        Self::Final(Error::Hub(message))
    }

    pub fn cause(&self) -> String {
        match self {
            Self::Passing { cause, .. } => cause.clone(),
            Self::Final(error) => error.to_string(),
        }
    }
}

/// What the hub says of a file.
#[derive(Clone)]
pub(super) struct Remote {
    commit: String,
    /// The SHA-256 of a large file, or the Git hash of a small one.
    pub etag: String,
    pub size: Option<u64>,
}

/// What the hub says of a revision.
pub(super) struct Listing {
    commit: Option<String>,
    /// Its files, with their folders.
    pub names: Vec<String>,
}

pub(super) struct Client {
    agent: Agent,
    endpoint: String,
    id: String,
    token: Option<String>,
    /// Whether the hub has refused the token, and answers without it.
    pub is_token_refused: Cell<bool>,
    /// How long to wait for the hub when a cached copy would do.
    hurried: Duration,
}

impl Client {
    pub fn new(id: &str, home: &Path) -> Result<Self> {
        let text = |name| env::var(name).ok().filter(|value| !value.trim().is_empty());
        let endpoint = text("HF_ENDPOINT")
            .unwrap_or("https://huggingface.co".into())
            .trim()
            .trim_end_matches('/')
            .to_owned();
        if origin(&endpoint).is_none() {
            return Err(Error::Hub(format!(
                "HF_ENDPOINT is `{endpoint}`, and must be a URL such as https://huggingface.co"
            )));
        }
        let saved = || fs::read_to_string(variable("HF_TOKEN_PATH").unwrap_or(home.join("token"))).ok();
        let token = text("HF_TOKEN")
            .or(text("HUGGING_FACE_HUB_TOKEN"))
            .or_else(saved)
            .map(|token| token.replace(['\r', '\n'], "").trim().to_owned());
        let seconds = |name, default: u16| {
            Duration::from_secs(text(name).and_then(|seconds| seconds.parse().ok()).unwrap_or(default).into())
        };
        #[allow(deprecated, reason = "ring builds in seconds, and its successor in minutes")]
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::PlatformVerifier)
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let agent = Agent::config_builder()
            .tls_config(tls.build())
            .user_agent(concat!("fairyfuse/", env!("CARGO_PKG_VERSION")))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(None)
            .timeout_connect(Some(Duration::from_secs(10)))
            .timeout_per_read(Some(seconds("HF_HUB_DOWNLOAD_TIMEOUT", 60)));
        Ok(Self {
            agent: agent.build().new_agent(),
            endpoint,
            id: id.into(),
            token: token.filter(|token| !token.is_empty() && !super::is_on("HF_HUB_DISABLE_IMPLICIT_TOKEN")),
            is_token_refused: Cell::new(false),
            hurried: seconds("HF_HUB_ETAG_TIMEOUT", 3),
        })
    }

    /// Repeats `attempt` while it fails in a passing way, pausing twice as long each time.
    pub fn retry<T>(
        &self,
        report: Report<'_>,
        mut attempt: impl FnMut() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut tries = 0;
        loop {
            match attempt() {
                Err(failure) => back_off(failure, &mut tries, report)?,
                done => return done,
            }
        }
    }

    /// The commit that `revision` stands for. The cheapest way to it is to ask for a file that it may have.
    pub fn commit(&self, revision: &str, probe: &str, hurried: bool) -> Result<String, Failure> {
        if let Some(remote) = self.describe(revision, probe, hurried)? {
            return Ok(remote.commit);
        }
        let lacks =
            || Failure::refusal(format!("{} has no {probe}, and the hub does not list its files", self.id));
        match self.list(revision, hurried) {
            Ok(listing) => listing.commit.filter(|commit| super::is_hash(commit)).ok_or_else(lacks),
            Err(Failure::Final(_)) => Err(lacks()),
            Err(passing) => Err(passing),
        }
    }

    pub fn list(&self, revision: &str, hurried: bool) -> Result<Listing, Failure> {
        let url =
            format!("{}/api/models/{}/revision/{}", self.endpoint, self.id, revision.replace('/', "%2F"));
        let mut response = self.follow(Method::GET, (url, "the list of files"), None, hurried, |_| false)?;
        self.check(&response, revision)?;
        let body = response.body_mut().with_config().limit(MOST_LISTING_BYTES).read_to_vec();
        let body =
            body.map_err(|cause| Failure::passing(format!("cannot read the list of files ({cause})")))?;
        let info: Value = serde_json::from_slice(&body).unwrap_or_default();
        let files = info["siblings"].as_array().ok_or_else(|| {
            Failure::refusal(format!(
                "{} gave no list of files, as a hub does; check HF_ENDPOINT",
                self.endpoint
            ))
        })?;
        Ok(Listing {
            commit: info["sha"].as_str().map(Into::into),
            names: files.iter().filter_map(|file| file["rfilename"].as_str()).map(Into::into).collect(),
        })
    }

    fn file_url(&self, revision: &str, name: &str) -> String {
        format!(
            "{}/{}/resolve/{}/{}",
            self.endpoint,
            self.id,
            revision.replace('/', "%2F"),
            utf8_percent_encode(name, ESCAPED)
        )
    }

    /// The hash and the size of a file, or `None` if the revision has no such file.
    pub fn describe(&self, revision: &str, name: &str, hurried: bool) -> Result<Option<Remote>, Failure> {
        let mut commit = None;
        let mut etag = None;
        let mut size = None;
        // The hub's own answer describes a large file, and the store that it redirects to does not.
        let response =
            self.follow(Method::HEAD, (self.file_url(revision, name), name), None, hurried, |response| {
                commit = commit.take().or(header(response, "x-repo-commit").map(str::to_owned));
                (etag, size) = (
                    header(response, "x-linked-etag").map(str::to_owned),
                    header(response, "x-linked-size").map(str::to_owned),
                );
                etag.is_some() && size.is_some()
            })?;
        let is_missing_file = match header(&response, "x-error-code") {
            Some(code) => code == "EntryNotFound",
            None => super::is_hash(revision) || commit.is_some(),
        };
        if response.status() == 404 && is_missing_file {
            return Ok(None);
        }
        self.check(&response, revision)?;
        let etag = etag
            .as_deref()
            .or(header(&response, "etag"))
            .map(|etag| etag.trim_start_matches("W/").trim_matches('"'));
        let size = size.as_deref().or(header(&response, "content-length")).and_then(|size| size.parse().ok());
        // Both become file names.
        let is_plain = |text: &&str| {
            (1..=128).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        match (commit.filter(|commit| super::is_hash(commit)), etag.filter(is_plain)) {
            (Some(commit), Some(etag)) => Ok(Some(Remote { commit, etag: etag.into(), size })),
            _ => Err(Failure::refusal(format!(
                "{} gave no commit and ETag for {name}, as a hub does; check HF_ENDPOINT",
                self.endpoint
            ))),
        }
    }

    /// The contents of a file from byte `first` on, or from its start if the server will not resume.
    pub fn get(&self, (commit, name): (&str, &str), first: u64) -> Result<Response<Body>, Failure> {
        self.get_range((commit, name), (first > 0).then(|| format!("bytes={first}-")).as_deref())
    }

    /// Just these bytes of a file, unless anything goes wrong.
    pub fn get_part(&self, file: (&str, &str), Range { start, end }: Range<u64>) -> Option<Vec<u8>> {
        let response = self.get_range(file, Some(&format!("bytes={start}-{}", end - 1))).ok()?;
        // A server that knows no ranges sends the file from its start.
        let skipped = match response.status().as_u16() {
            200 => start,
            206 if header(&response, "content-range")?.starts_with(&format!("bytes {start}-")) => 0,
            _ => return None,
        };
        let mut bytes = Vec::new();
        response.into_body().into_reader().take(skipped + end - start).read_to_end(&mut bytes).ok()?;
        (bytes.len() as u64 == skipped + end - start).then(|| bytes.split_off(skipped as usize))
    }

    fn get_range(
        &self,
        (commit, name): (&str, &str),
        range: Option<&str>,
    ) -> Result<Response<Body>, Failure> {
        let response =
            self.follow(Method::GET, (self.file_url(commit, name), name), range, false, |_| false)?;
        if response.status() != 416 {
            self.check(&response, commit)?;
        }
        Ok(response)
    }

    /// Follows redirects until `enough` says so. Only the hub's own origin ever sees the token.
    fn follow(
        &self,
        method: Method,
        (mut url, name): (String, &str),
        range: Option<&str>,
        hurried: bool,
        mut enough: impl FnMut(&Response<Body>) -> bool,
    ) -> Result<Response<Body>, Failure> {
        for _ in 0..REDIRECTS {
            let token = self
                .token
                .as_deref()
                .filter(|_| origin(&url) == origin(&self.endpoint) && !self.is_token_refused.get());
            let send = |token| self.send(&method, (&url, name), range, token, hurried);
            let mut response = send(token)?;
            // A token that has expired is refused even where none is needed.
            if response.status() == 401 && token.is_some() {
                let anonymous = send(None)?;
                if anonymous.status() != 401 {
                    self.is_token_refused.set(true);
                    response = anonymous;
                }
            }
            let base = origin(&url).unwrap_or_default();
            let done = enough(&response);
            url = match header(&response, "location").filter(|_| response.status().is_redirection() && !done)
            {
                Some(rest) if rest.starts_with("//") => {
                    format!("{}:{rest}", base.split(':').next().unwrap_or_default())
                }
                Some(path) if path.starts_with('/') => format!("{base}{path}"),
                Some(name) if origin(name).is_none() => {
                    format!("{}/{name}", url.rsplit_once('/').unwrap_or_default().0)
                }
                Some(location) => location.into(),
                None => return Ok(response),
            };
        }
        Err(Failure::refusal(format!(
            "the hub redirects {name} more than {REDIRECTS} times; check HF_ENDPOINT"
        )))
    }

    fn send(
        &self,
        method: &Method,
        (url, name): (&str, &str),
        range: Option<&str>,
        token: Option<&str>,
        hurried: bool,
    ) -> Result<Response<Body>, Failure> {
        let mut request = Request::builder().method(method).uri(url).header("accept-encoding", "identity");
        if let Some(token) = token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        if let Some(range) = range {
            request = request.header("range", range);
        }
        let request = request
            .body(())
            .map_err(|cause| Failure::refusal(format!("cannot ask for {name} ({cause}); check HF_TOKEN")))?;
        let proxy = proxy::for_url(request.uri(), |name| env::var(name).ok()).map_err(Failure::refusal)?;
        let way = proxy
            .as_ref()
            .map(|it| format!(" through the proxy {}:{}", it.host(), it.port()))
            .unwrap_or_default();
        let request = self
            .agent
            .configure_request(request)
            .proxy(proxy)
            .timeout_global(hurried.then_some(self.hurried));
        let base = origin(url).unwrap_or_default();
        self.agent
            .run(request.build())
            .map_err(|cause| Failure::passing(format!("cannot reach {base}{way} ({cause})")))
    }

    fn check(&self, response: &Response<Body>, revision: &str) -> Result<(), Failure> {
        let id = &self.id;
        let status = response.status().as_u16();
        let token = if self.token.is_some() {
            "check that HF_TOKEN is valid"
        } else {
            "set HF_TOKEN to a token that may read it"
        };
        Err(Failure::refusal(match (status, header(response, "x-error-code")) {
            (0..=399, _) => return Ok(()),
            (408 | 429 | 500.., _) => {
                let hint =
                    if status == 429 && self.token.is_none() { " (HF_TOKEN raises its limit)" } else { "" };
                let cause = format!("the hub answers {} for {id}{hint}", response.status());
                return Err(Failure::Passing { cause, pause: stated_pause(response) });
            }
            (403, _) | (_, Some("GatedRepo")) => {
                format!(
                    "access to {id} is forbidden ({status}); accept its terms at {}/{id}, and {token}",
                    self.endpoint
                )
            }
            (401, _) => format!(
                "{id} is no folder here, and on the hub it is private or does not exist (401); check the name, or {token}"
            ),
            (404, Some("RevisionNotFound")) => {
                format!("{id} has no revision `{revision}` (404); check its branches and tags")
            }
            (404, _) => format!(
                "{id} is no folder here, and was not found on the hub (404); check the name, or if it is private, {token}"
            ),
            _ => format!("the hub answers {} for {id}", response.status()),
        }))
    }
}

/// Waits before another try, or gives `failure` back if there should be none.
pub(super) fn back_off(failure: Failure, tries: &mut u32, report: Report<'_>) -> Result<(), Failure> {
    *tries += 1;
    let Failure::Passing { cause, pause } = &failure else { return Err(failure) };
    let pause = pause.unwrap_or_default().max(FIRST_PAUSE * (1 << (*tries - 1)));
    if *tries >= ATTEMPTS || pause > LONGEST_PAUSE {
        return Err(failure);
    }
    report(Progress::Notice(&format!("{cause}; trying again in {:.1} s", pause.as_secs_f32())));
    std::thread::sleep(pause);
    Ok(())
}

/// The hub says when its limit ends as in `RateLimit: "resolvers";r=0;t=55`, and others in `Retry-After`.
fn stated_pause(response: &Response<Body>) -> Option<Duration> {
    let limit = header(response, "ratelimit").filter(|_| response.status() == 429);
    let reset = limit.and_then(|limit| limit.split(';').find_map(|part| part.trim().strip_prefix("t=")));
    reset.or(header(response, "retry-after"))?.parse().ok().map(Duration::from_secs)
}

pub(super) fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The scheme, host and port of a URL.
fn origin(url: &str) -> Option<String> {
    let url: Uri = url.parse().ok()?;
    Some(format!("{}://{}", url.scheme()?, url.authority()?).to_lowercase())
}
