//! The tutorial works as it is written. This test reads docs/tutorial.md and does what it says.
//!
//! The words after the language of a code block say what the block is:
//!
//! - `sh terminal=N`: commands to run in that terminal, one to a line. With `until-ctrl-c`, the
//!   last of them keeps running. A command with `…` in it is copied from the output of terminal 1.
//! - `text terminal=N`: lines that the terminal must print after the latest commands, in any order.
//!   `…` matches any text, and a time of day matches any other.
//! - `yaml create=FILE` and `yaml append=FILE`: an edit of a file in the tutorial's folder.
//!
//! The comment `<!-- ctrl-c terminal=N -->` stops the command that is running in that terminal.
//!
//! Two things differ from a reader's machine. `cargo dev` runs the binary under test and compiles
//! nothing, and the billing service gets a free port.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::process::Command;

use crate::support::{Running, eventually, free_port, repository};

const BILLING_ADDRESS: &str = "127.0.0.1:9000";
/// The folder that the reader makes, under the home folder.
const TUTORIAL_FOLDER: &str = "outboxd-tutorial";
const ANY_TEXT: char = '…';

/// Stands in for cargo, of which the tutorial uses only the alias `dev`.
const CARGO: &str = "#!/bin/sh\n[ \"$1\" = dev ] && exec target/quick/outboxd \"$@\"\n";

#[tokio::test]
async fn the_tutorial_works_as_it_is_written() {
    let page = fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let page = page.replace(BILLING_ADDRESS, &format!("127.0.0.1:{}", free_port()));
    let blocks = blocks_of(&page);
    assert_ne!(blocks.len(), 0);

    let mut machine = Machine::new();
    for block in &blocks {
        machine.follow(block).await;
    }
    for (name, terminal) in &machine.terminals {
        assert!(terminal.running.is_none(), "terminal {name} is not stopped");
    }
}

/// A code block of the page, or a comment that stands for a key press.
struct Block<'a> {
    /// The language, and then the words that say what to do with the block.
    words: Vec<&'a str>,
    lines: Vec<&'a str>,
}

impl Block<'_> {
    /// The values of the words that are written as `key=value`.
    fn values(&self, key: &str) -> Vec<&str> {
        let pairs = self.words.iter().filter_map(|word| word.split_once('='));
        let with_key = pairs.filter(|(name, _)| *name == key);
        with_key.map(|(_, value)| value).collect()
    }
}

fn blocks_of(page: &str) -> Vec<Block<'_>> {
    let mut blocks = Vec::new();
    let mut lines = page.lines();
    while let Some(line) = lines.next() {
        if let Some(words) = line.strip_prefix("```") {
            blocks.push(Block {
                words: words.split_whitespace().collect(),
                lines: lines.by_ref().take_while(|line| *line != "```").collect(),
            });
        } else if line.starts_with("<!-- ctrl-c ") {
            blocks.push(Block {
                words: line.split_whitespace().skip(1).collect(),
                lines: Vec::new(),
            });
        }
    }
    blocks
}

/// A reader's machine: a home folder with a built clone in it, and three terminals.
struct Machine {
    /// These come before `home`, so that their processes end before their folder is removed.
    terminals: BTreeMap<&'static str, Terminal>,
    home: TempDir,
}

impl Machine {
    fn new() -> Self {
        let home = TempDir::new().unwrap();
        // Under root, PostgreSQL runs as `nobody`, who must be able to reach its data.
        fs::set_permissions(&home, Permissions::from_mode(0o755)).unwrap();

        let clone = home.path().join("clone");
        let binaries = clone.join("target/quick");
        fs::create_dir_all(&binaries).unwrap();
        symlink(env!("CARGO_BIN_EXE_outboxd"), binaries.join("outboxd")).unwrap();
        symlink(repository("docs"), clone.join("docs")).unwrap();

        let cargo = home.path().join("bin/cargo");
        fs::create_dir(home.path().join("bin")).unwrap();
        fs::write(&cargo, CARGO).unwrap();
        fs::set_permissions(&cargo, Permissions::from_mode(0o755)).unwrap();

        let open = |name| (name, Terminal::new(home.path().to_owned()));
        let terminals = BTreeMap::from(["1", "2", "3"].map(open));
        Self { terminals, home }
    }

    async fn follow(&mut self, block: &Block<'_>) {
        if block.words.first() == Some(&"yaml") {
            return self.edit_file(block);
        }
        let names = block.values("terminal");
        assert!(!names.is_empty(), "no terminal: {:?}", block.lines);
        for name in names {
            match block.words[0] {
                "sh" => self.run(name, block).await,
                "text" => self.terminal(name).wait_for(&block.lines).await,
                "ctrl-c" => self.terminal(name).press_ctrl_c().await,
                other => panic!("a block of the kind `{other}` would go untested"),
            }
        }
    }

    fn terminal(&mut self, name: &str) -> &mut Terminal {
        self.terminals.get_mut(name).expect("a terminal, 1 to 3")
    }

    fn edit_file(&self, block: &Block<'_>) {
        let folder = self.home.path().join(TUTORIAL_FOLDER);
        let mut options = OpenOptions::new();
        let file = if let Some(name) = block.values("create").first() {
            options.write(true).create_new(true).open(folder.join(name))
        } else if let Some(name) = block.values("append").first() {
            options.append(true).open(folder.join(name))
        } else {
            panic!("no file: {:?}", block.lines)
        };
        writeln!(file.unwrap(), "{}", block.lines.join("\n")).unwrap();
    }

    async fn run(&mut self, name: &str, block: &Block<'_>) {
        let commands: Vec<String> = block.lines.iter().map(|line| self.complete(line)).collect();
        for terminal in self.terminals.values_mut() {
            terminal.clear_screen();
        }
        let terminal = self.terminal(name);
        let (last, earlier) = commands.split_last().unwrap();
        for command in earlier {
            terminal.run(command).await;
        }
        if block.words.contains(&"until-ctrl-c") {
            terminal.start(last);
        } else {
            terminal.run(last).await;
        }
    }

    /// Fills in a command that the reader copies from terminal 1.
    fn complete(&self, command: &str) -> String {
        if !command.contains(ANY_TEXT) {
            return command.to_owned();
        }
        let screen = self.terminals["1"].screen();
        let printed = screen.lines().find(|line| line_matches(command, line));
        printed.expect("terminal 1 has the line").trim().to_owned()
    }
}

/// Each command gets a shell of its own, which first repeats the earlier `cd` and `export` lines.
struct Terminal {
    home: PathBuf,
    state_commands: String,
    /// What the finished commands have printed since the screen was cleared.
    printed: String,
    running: Option<Running>,
    /// How many bytes the running command had printed when the screen was cleared.
    cleared_bytes: usize,
}

impl Terminal {
    fn new(home: PathBuf) -> Self {
        Self {
            home,
            state_commands: "export PATH=\"$HOME/bin:$PATH\"\n".to_owned(),
            printed: String::new(),
            running: None,
            cleared_bytes: 0,
        }
    }

    fn shell(&self, command: &str) -> Running {
        assert!(self.running.is_none(), "no prompt for `{command}`");
        let mut shell = Command::new("sh");
        shell
            .arg("-ec")
            .arg(format!("{}{command}", self.state_commands))
            .current_dir(self.home.join("clone"))
            .env_clear()
            .env("HOME", &self.home)
            .env("OUTBOXD_LISTEN", "127.0.0.1:0")
            // A download of PostgreSQL would go to a closed loopback port.
            .env("HTTPS_PROXY", "http://127.0.0.1:1");
        // Cargo sets the last two, by which `rustc` finds its toolchain under another HOME.
        for name in ["PATH", "RUSTUP_HOME", "RUSTUP_TOOLCHAIN"] {
            if let Some(value) = std::env::var_os(name) {
                shell.env(name, value);
            }
        }
        Running::start(&mut shell)
    }

    async fn run(&mut self, command: &str) {
        self.printed += &self.shell(command).finished().await.ok();
        if command.starts_with("cd ") || command.starts_with("export ") {
            self.state_commands += &format!("{command}\n");
        }
    }

    fn start(&mut self, command: &str) {
        // With `exec`, signals reach the command and not the shell.
        self.running = Some(self.shell(&format!("exec {command}")));
        self.cleared_bytes = 0;
    }

    async fn press_ctrl_c(&mut self) {
        let running = self.running.take().expect("a command is running");
        // If the tests run as a background job, every process inherits that it ignores SIGINT, and
        // the billing service would not stop. SIGTERM stops both programs as Ctrl-C does.
        let finished = running.end(Signal::SIGTERM).await;
        // A program without a handler for the signal has no exit status.
        assert_eq!(finished.code.unwrap_or(0), 0, "{}", finished.stderr);
    }

    fn clear_screen(&mut self) {
        self.printed.clear();
        if let Some(running) = &self.running {
            self.cleared_bytes = running.stdout().len();
        }
    }

    fn screen(&self) -> String {
        match &self.running {
            Some(running) => running.stdout().split_off(self.cleared_bytes),
            None => self.printed.clone(),
        }
    }

    async fn wait_for(&self, expected_lines: &[&str]) {
        for expected in expected_lines.iter().filter(|line| !line.is_empty()) {
            let is_shown = || {
                let screen = self.screen();
                screen.lines().any(|line| line_matches(expected, line))
            };
            if self.running.is_some() {
                eventually(expected, async || is_shown()).await;
            } else {
                assert!(is_shown(), "`{expected}` is not in:\n{}", self.printed);
            }
        }
    }
}

/// Whether a printed line is the one that the page shows. Spacing and times of day may differ.
fn line_matches(expected: &str, printed: &str) -> bool {
    glob_matches(&normalized(expected), &normalized(printed))
}

fn normalized(line: &str) -> String {
    let is_time = |word: &str| chrono::NaiveTime::parse_from_str(word, "%H:%M:%SZ").is_ok();
    let words = line.split_whitespace();
    let masked = words.map(|word| if is_time(word) { "TIME" } else { word });
    masked.collect::<Vec<_>>().join(" ")
}

fn glob_matches(pattern: &str, text: &str) -> bool {
    let Some((literal, pattern_rest)) = pattern.split_once(ANY_TEXT) else {
        return pattern == text;
    };
    let Some(rest) = text.strip_prefix(literal) else {
        return false;
    };
    let mut tails = (0..=rest.len()).filter_map(|start| rest.get(start..));
    tails.any(|tail| glob_matches(pattern_rest, tail))
}
