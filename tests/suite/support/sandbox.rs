//! Runs the binary in a folder of its own, with caches of its own and no way to the network.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::sync::LazyLock;

use escargot::CargoBuild;
use serde_json::Value;
use tempfile::TempDir;

fn build(build: CargoBuild) -> PathBuf {
    // Build scripts watch the variables in which cargo describes this package, and would run again.
    let ours = std::env::vars_os().map(|(name, _)| name).filter(|name| {
        ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|start| name.to_string_lossy().starts_with(start))
    });
    let build = ours.fold(build, CargoBuild::env_remove);
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("../Cargo.toml");
    build.manifest_path(workspace).bin("fairyfuse").run().unwrap().path().into()
}

/// The binary, in the profile of the tests. Naming a test too lets it share their build of each dependency.
pub fn binary() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        // Assertions do not tell the profile, since `.ci/run` has them on in a release build.
        let is_release = std::env::current_exe().unwrap().parent().unwrap().ends_with("release/deps");
        build(if is_release { CargoBuild::new().release() } else { CargoBuild::new() }.arg("--test=suite"))
    });
    &PATH
}

pub fn release_binary() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| build(CargoBuild::new().release()));
    &PATH
}

pub fn signal(process: &Child, name: &str) {
    let kill = Command::new("sh").args(["-c", &format!("kill -{name} {}", process.id())]).status();
    assert!(kill.unwrap().success());
}

pub struct Sandbox(TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    /// Copies a fixture into the folder `name`.
    pub fn copy(&self, fixture: &str, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        for file in fs::read_dir(super::fixture(fixture)).unwrap().map(Result::unwrap) {
            fs::write(self.path(name).join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
        }
        self.path(name)
    }

    /// A sandbox with the tiny checkpoint converted into `model.fairy`.
    pub fn with_model() -> Self {
        let sandbox = Self::new();
        super::phasequant(&super::fixture(super::TINY), &sandbox);
        sandbox
    }

    /// The same with a chat template, and with a change to its `config.json`.
    pub fn with_chat_model(change: impl FnOnce(&mut Value)) -> Self {
        let sandbox = Self::new();
        let checkpoint = sandbox.copy(super::TINY, super::TINY);
        fs::copy(super::fixture("chat/template.jinja"), checkpoint.join("chat_template.jinja")).unwrap();
        super::edit_json(&checkpoint.join("config.json"), change);
        super::phasequant(&checkpoint, &sandbox);
        sandbox
    }

    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command
            .env("HOME", self.path("home"))
            .env("USERPROFILE", self.path("home"))
            .env("HF_HUB_OFFLINE", "1");
        // Without this, Windows starts no sockets.
        command.envs(std::env::var_os("SYSTEMROOT").map(|root| ("SYSTEMROOT", root)));
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.program(binary());
        command.args(arguments);
        command
    }

    /// Runs the binary from a line of the shell, in which it is `"$@"`.
    pub fn shell(&self, line: &str, arguments: &[&str]) -> Outcome {
        Outcome::of(self.program("sh").args(["-c", line, "sh"]).arg(binary()).args(arguments))
    }

    /// The names in the folder `name`, in order.
    pub fn list(&self, name: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(name)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn run(&self, arguments: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(arguments))
    }

    pub fn run_with_input(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Outcome {
        Outcome::of(self.command(arguments).stdin(fs::File::open(self.write("input", input)).unwrap()))
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Outcome {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        Self {
            code: status.code(),
            stdout: String::from_utf8(stdout).unwrap(),
            stderr: String::from_utf8(stderr).unwrap(),
        }
    }
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:?}");
        self
    }

    /// Fails unless the closing line says that a draft was accepted.
    #[track_caller]
    pub fn drafted(self) -> Self {
        assert!(self.stderr.contains("of them drafted"), "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }

    /// The same without the speed that `generate` reports, so that two runs can be compared.
    #[track_caller]
    pub fn untimed_json(self) -> Value {
        let mut json = self.json();
        json.as_object_mut().unwrap().remove("decode_tokens_per_second");
        json
    }

    /// Asserts an exit with `code`, no results, and one error that has all of `words`.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) {
        let errors: Vec<_> = self.stderr.lines().filter(|line| line.starts_with("error:")).collect();
        assert!(self.code == Some(code) && self.stdout.is_empty() && errors.len() == 1, "{self:?}");
        assert!(!self.stderr.contains("panicked"), "{self:?}");
        assert!(words.iter().all(|word| errors[0].contains(word)), "{words:?} not in {:?}", errors[0]);
    }
}
